//go:build linux

package shm_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

// mounter keeps a file system mounted on its folder, in its own mount namespace.
var mounter = newRole("mounter", func(args []string) {
	check(syscall.Mount(args[0], os.Getenv("SHDICT_DIR"), args[0], 0, args[1]))
	fmt.Println(os.Getpid())
	<-orders
})

// mounted returns a site on a new file system, which ends with the test.
func mounted(t *testing.T, kind, options string) site {
	s := newSite(t)
	s.dir = "/proc/" + s.startIn(s.unshare("--mount"), mounter, kind, options).line() + "/root" + s.dir
	return s
}

// replica obeys lines of "create" or "open", a name and a size in MiB.
var replica = newRole("replica", func([]string) {
	fmt.Println("ready")
	for order := range orders {
		words := strings.Fields(order)
		call := map[string]func(string, int64, ...shm.Option) (*shm.Zone, error){"create": shm.Create, "open": shm.Open}[words[0]]
		z, err := call(words[1], int64(number(words[2]))<<20)
		switch {
		case errors.Is(err, fs.ErrExist):
			fmt.Println("exists")
		case err != nil:
			fmt.Println(err)
		default:
			_, _, err := z.Incr("replicas", 1, dict.Init(0))
			check(errors.Join(err, z.Close()))
			fmt.Println("ok")
		}
	}
})

func (s site) startReplicas(n int) (replicas []*child) {
	for range n {
		replicas = append(replicas, s.start(replica).expect("ready"))
	}
	return replicas
}

// tally counts the next answer of each child.
func tally(children []*child) map[string]int {
	answers := map[string]int{}
	for _, c := range children {
		answers[c.line()]++
	}
	return answers
}

func TestOneOfTheReplicasThatStartTogetherCreatesTheZone(t *testing.T) {
	s := mounted(t, "tmpfs", "size=64m")
	replicas := s.startReplicas(4)
	for range 5 {
		for _, c := range []struct {
			call   string
			served int
		}{{"create", 1}, {"open", 4}} {
			for _, r := range replicas {
				r.say(c.call + " dogs 40")
			}
			if got := tally(replicas); got["ok"] != c.served || got["exists"] != 4-c.served {
				t.Fatalf("%s: %v", c.call, got)
			}
			z := s.attach()
			s.want(z, "replicas", fmt.Sprint(c.served))
			s.must(errors.Join(z.Close(), shm.Remove(zoneName, shm.Dir(s.dir))))
		}
	}
}

func TestOneOfTwoZonesThatDoNotBothFitIsCreated(t *testing.T) {
	s := mounted(t, "tmpfs", "size=64m")
	replicas := s.startReplicas(2)
	replicas[0].say("create dogs 40")
	replicas[1].say("create cats 40")
	if got := tally(replicas); got["ok"] != 1 {
		t.Errorf("got %v", got)
	}
}

func TestOpenKeepsAnExistingZoneAsItIs(t *testing.T) {
	s := newSite(t)
	dir := shm.Dir(s.dir)
	s.set(s.keep(shm.Open(zoneName, 1<<20, dir, shm.Shards(2), shm.LazyLRU(), shm.Mode(0o660))), "Jim", dict.Number(8))
	s.want(s.keep(shm.Open(zoneName, 2<<20, dir, shm.Shards(4), shm.Mode(0o600), shm.OrPrivate())), "Jim", "8")
	if info := sure(shm.Stat(zoneName, dir)); info.Size != 1<<20 || info.Shards != 2 || !info.LazyLRU || info.Mode != 0o660 {
		t.Errorf("got %+v", info)
	}
	s.wantErr(errOf(shm.Attach(zoneName, dir, shm.OrPrivate())), dict.ErrInvalid, "OrPrivate does not apply")
	s.wantErr(errOf(shm.Open(zoneName, 1, dir)), dict.ErrInvalid, "minimum")
	s.wantErr(errOf(shm.Open(zoneName, 1<<20, dir, shm.Shards(0))), dict.ErrInvalid, "0 shards")
	s.wantErr(errOf(shm.Open(zoneName, 1<<20, shm.Dir(s.dir+"/none"), shm.OrPrivate())), fs.ErrNotExist, "/none")

	s.must(os.WriteFile(s.dir+"/shdict.cats", []byte("meow"), 0o600))
	s.wantErr(errOf(shm.Open("cats", 1<<20, dir)), dict.ErrCorrupt, "not a shdict zone")
	s.must(os.Symlink("none", s.dir+"/shdict.link"))
	s.wantErr(errOf(shm.Open("link", 1<<20, dir)), fs.ErrPermission, "symbolic link")
}

func TestOpenSucceedsWhileOthersRemoveTheZone(t *testing.T) {
	s := newSite(t)
	var wg sync.WaitGroup
	for range 4 {
		wg.Go(func() {
			for range 200 {
				z, err := shm.Open(zoneName, 8<<10, shm.Dir(s.dir))
				if err == nil {
					err = z.Close()
					_ = shm.Remove(zoneName, shm.Dir(s.dir)) // another may have been first
				}
				if err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	wg.Wait()
}

func TestForCacheIsASetOfOptionsThatLaterOnesOverride(t *testing.T) {
	s := newSite(t)
	for name, c := range map[string]struct {
		opts []shm.Option
		want dict.Config
	}{
		"alone":  {[]shm.Option{shm.ForCache()}, dict.Config{Size: 8 << 20, Shards: 2, S3FIFO: true}},
		"before": {[]shm.Option{shm.ForCache(), shm.Shards(3), shm.LazyLRU()}, dict.Config{Size: 8 << 20, Shards: 3, LazyLRU: true}},
		"after":  {[]shm.Option{shm.Shards(3), shm.ForCache()}, dict.Config{Size: 8 << 20, Shards: 2, S3FIFO: true}},
	} {
		z := s.keep(shm.Open(name, 8<<20, append(c.opts, shm.Dir(s.dir))...))
		for _, when := range []string{"at first", "once it was removed"} {
			if st := sure(z.Stats()); (dict.Config{Size: st.Capacity, Shards: st.Shards, LazyLRU: st.LazyLRU, S3FIFO: st.S3FIFO}) != c.want {
				t.Errorf("%s, %s: %+v", name, when, st)
			}
			s.must(shm.Remove(name, shm.Dir(s.dir)))
			s.soon("the zone is there again", func() bool { return errOf(z.Stats()) == nil })
		}
	}
}
