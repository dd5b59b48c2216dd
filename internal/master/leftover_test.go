//go:build linux

package master

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/shm"
)

func TestStartBesideTheLeftoverOfAKill(t *testing.T) {
	t.Parallel()
	const plain, saved = "dogs 5m", "dogs 5m state=dogs.jsonl"
	for name, c := range map[string]struct {
		before, after string
		entries       int
		attached      bool
		want          string // entries in the zone, in the state file, and set aside
	}{
		"larger":            {plain, "dogs 6m", 1000, false, "1000 0 []"},
		"smaller":           {plain, "dogs 4m", 1000, false, "1000 0 []"},
		"larger, saved":     {saved, "dogs 6m state=dogs.jsonl", 1000, false, "1000 1000 []"},
		"still attached":    {saved, "dogs 6m state=dogs.jsonl", 1000, true, "1000 1000 []"},
		"renamed, empty":    {plain, "cats 5m", 0, false, "0 0 []"},
		"renamed, saved":    {saved, "cats 5m", 1000, false, "0 1000 []"},
		"renamed with file": {saved, "cats 5m state=dogs.jsonl", 1000, true, "1000 1000 []"},
		"a part split off":  {plain, "dogs 2m; lua_shared_dict cats 5m", 1000, false, "1000 0 []"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, "lua_shared_dict "+c.before+";"+idle)
			s.shrinkFolder("8m")
			s.must(os.Mkdir(s.path("tmp"), 0o700))
			s.env = []string{"TMPDIR=" + s.path("tmp")}
			m := s.start()
			z := s.attach("dogs")
			if s.fill(z, c.entries); !c.attached {
				s.must(z.Close())
			}
			m.kill()
			s.configure("lua_shared_dict " + c.after + ";" + idle)
			m = s.start()
			equal(t, "entries", fmt.Sprint(s.count(s.attach(c.after[:4])), s.entriesIn("dogs.jsonl"), " ", s.kept()), c.want)
			m.stop(unix.SIGTERM)
			s.wantClean()
			s.must(os.Remove(s.path("tmp"))) // it is empty
		})
	}
}

func TestLeftoverThatCannotGoIsNamed(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 5m;"+idle)
	s.shrinkFolder("8m")
	m := s.start()
	z := s.attach("dogs")
	s.fill(z, 100)
	m.kill()
	for _, conf := range []string{"cats 5m", "dogs 9m"} {
		s.configure("lua_shared_dict " + conf + ";" + idle)
		contains(t, s.run(1), "--shm-size", "5 MiB")
	}
	s.configure("lua_shared_dict cats 5m;" + idle)
	contains(t, s.run(1), `the leftover zone "dogs" takes 5 MiB`, "remove "+s.zonePath("dogs"))
	equal(t, "entries", s.count(z), 100)

	// Nor does an empty zone go that some program has made.
	s.must(z.Close())
	s.must(shm.Remove("dogs", shm.Dir(s.zones)))
	theirs, err := shm.Create("dogs", 5<<20, shm.Dir(s.zones))
	s.must(err)
	s.must(theirs.Close())
	contains(t, s.run(1), `the leftover zone "dogs"`)
}

func TestLeftoverThatDoesNotFitItsNewSizeIsKept(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 6m;"+idle)
	s.shrinkFolder("8m")
	s.env = []string{"TMPDIR=" + s.dir}
	m := s.start()
	s.fill(s.attach("dogs"), 4000)
	m.kill()
	s.configure("lua_shared_dict dogs 3m;" + idle)
	s.start()
	_, kept, _ := strings.Cut(s.read("stderr"), "is kept as "+s.dir)
	equal(t, "entries set aside", s.entriesIn(strings.Fields(kept)[0]), 4000)
}

func TestLeftoverThatIsNotInTheWayStaysAndIsNamed(t *testing.T) {
	s := newSite(t, dogs+idle)
	s.start().kill()
	s.configure("lua_shared_dict cats 1m;" + idle)
	s.start()
	contains(t, s.read("stderr"), "[warn]", `zone "dogs" of a killed master`)
	equal(t, "mastered", s.stat("dogs").Mastered, false)
}
