//go:build linux

package shm_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

// hideProc covers /proc, in a child that has its own mount namespace.
func hideProc() { check(syscall.Mount("tmpfs", "/proc", "tmpfs", 0, "")) }

func TestRamfsIsNamedAsTheCause(t *testing.T) {
	s := mounted(t, "ramfs", "")
	s.wantErr(errOf(shm.Create(zoneName, 1<<20, shm.Dir(s.dir))), errors.ErrUnsupported, "is on ramfs")
}

// blindTimekeeper has no /proc to tell it the offset of its time namespace.
var blindTimekeeper = newRole("blind timekeeper", func([]string) {
	hideProc()
	fmt.Println(errOf(shm.Create("cats", 8<<10)))
	z, err := shm.Attach(zoneName)
	if err != nil {
		fmt.Println(err)
		return
	}
	fmt.Println(sure(z.Get("ours")).Value)
	sure(z.Set("theirs", dict.Bool(true), dict.TTL(10*time.Minute)))
})

func TestATimeNamespaceWithoutProcDoesNotShiftExpiry(t *testing.T) {
	const refusal = "time namespace whose clock is off by about"
	for _, c := range []struct {
		offset            string
		wallStep          time.Duration
		creates, attaches string
	}{
		{"0", 0, "<nil>", "true"},
		{"0", time.Hour, "<nil>", "true"},
		{"100000", 0, refusal + " 27h46m4", "true"},
		{"-10", 0, refusal, "true"},
		{"100000", time.Hour, refusal, refusal},
	} {
		s := newSite(t)
		z := s.create(8 << 10)
		s.set(z, "ours", dict.Bool(true), dict.TTL(10*time.Minute))
		s.stepWallClock(c.wallStep)
		child := s.startIn(s.unshare("--mount", "--time", "--monotonic="+c.offset), blindTimekeeper)
		for _, want := range []string{c.creates, c.attaches} {
			if got := child.line(); !strings.Contains(got, want) {
				t.Errorf("%+v: got %q", c, got)
			}
		}
		child.wait()
		if c.attaches == refusal {
			continue
		}
		// Theirs was set after ours, and before now.
		if ours, theirs := sure(z.TTL("ours")), sure(z.TTL("theirs")); theirs < ours-time.Second || theirs > 10*time.Minute+time.Second {
			t.Errorf("%+v: ours has %v left, and theirs %v", c, ours, theirs)
		}
	}
}

// stepWallClock makes the zone look as it would after the host's clock was set
// forward, by moving its wall-clock origin back.
func (s site) stepWallClock(step time.Duration) {
	const wallOrigin = 280 // see docs/formats.md
	f := sure(os.OpenFile(s.path(), os.O_RDWR, 0))
	defer f.Close()
	word := make([]byte, 8)
	sure(f.ReadAt(word, wallOrigin))
	binary.LittleEndian.PutUint64(word, binary.LittleEndian.Uint64(word)-uint64(step))
	sure(f.WriteAt(word, wallOrigin))
}
