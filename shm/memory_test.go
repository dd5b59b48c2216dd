//go:build linux

package shm_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/cgroup"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/shm"
)

// limitedGroup makes a memory cgroup of 200 MiB without swap under the test's
// own, and in it one without a limit. It returns their folders.
func limitedGroup(t *testing.T) (limited, inner string) {
	if testenv.Race || os.Getenv("SHDICT_TEST_EXEC") != "" {
		t.Skip("skipped: the race detector or the emulator would take the memory")
	}
	for _, g := range cgroup.Groups(os.DirFS("/"), "memory") {
		if g.Read("memory.stat") == "" {
			continue
		}
		limited, err := os.MkdirTemp("/"+g.Dir, "shdict-test-")
		if err != nil {
			break
		}
		inner := filepath.Join(limited, "inner")
		t.Cleanup(func() {
			testenv.Eventually(t, "the cgroup is removed", func() bool { _ = os.Remove(inner); return os.Remove(limited) == nil })
		})
		limit, noSwap := "memory.limit_in_bytes", "memory.swappiness"
		if g.V2 {
			limit, noSwap = "memory.max", "memory.swap.max"
		}
		write := func(name, text string) error { return os.WriteFile(filepath.Join(limited, name), []byte(text), 0) }
		if write(limit, "200M") != nil {
			break
		}
		_ = write(noSwap, "0") // the kernel may have no swap
		check(os.Mkdir(inner, 0o755))
		return limited, inner
	}
	t.Skip("skipped: this process may not make a memory cgroup under its own")
	return "", ""
}

func (c *child) moveTo(group string) *child {
	c.must(os.WriteFile(group+"/cgroup.procs", fmt.Append(nil, c.cmd.Process.Pid), 0))
	return c
}

// grower fills the page cache with a file, and then asks for zones.
var grower = newRole("grower", func(args []string) {
	<-orders
	fmt.Println(errOf(shm.Create(zoneName, 400<<20)))
	f := sure(os.Create(args[0]))
	check(f.Truncate(150 << 20))
	for buf := make([]byte, 1<<20); errOf(f.Read(buf)) == nil; {
	}
	z := sure(shm.Create(zoneName, 120<<20))
	sure(z.Set("Jim", dict.Number(8)))
	_, err := shm.Resize(zoneName, 130<<20)
	fmt.Println(errors.Is(err, syscall.ENOMEM), err)
	sure(shm.Resize(zoneName, 40<<20))
	fmt.Println(sure(z.Get("Jim")).Value)
})

func TestAZoneOverTheMemoryLimitIsRefused(t *testing.T) {
	limited, inner := limitedGroup(t)
	cached := filepath.Join(t.TempDir(), "cached")
	for _, group := range []string{limited, inner} {
		s := newSite(t)
		c := s.start(grower, cached).moveTo(group)
		c.say("go")
		for _, want := range []string{`^create.* 400.1 MiB asked.* (1[89]\d|200)[.\d]* MiB free`, `^true resize.* 130 MiB asked.* [67]\d[.\d]* MiB free`} {
			want += " under the memory limit of 200 MiB on the cgroup " + regexp.QuoteMeta(limited) + " "
			if got := c.line(); !regexp.MustCompile(want).MatchString(got) {
				t.Errorf("got %q, want %s", got, want)
			}
		}
		c.expect("8").wait()
		s.must(errors.Join(shm.Remove(zoneName, shm.Dir(s.dir)), os.Remove(cached)))
	}
}

func TestZonesThatFitOnlyOneByOneKillNobody(t *testing.T) {
	group, _ := limitedGroup(t)
	s := newSite(t)
	replicas := s.startReplicas(2)
	for i, r := range replicas {
		r.moveTo(group)
		defer r.kill()
		r.say(fmt.Sprintf("create zone%d 120", i))
	}
	if got := tally(replicas); got["ok"] != 1 || !strings.Contains(fmt.Sprint(got), "memory limit") {
		t.Errorf("got %v", got)
	}
}

// hugeKiB returns how much of a file this process has mapped with huge pages.
func hugeKiB(path string) (n int) {
	inode, mine := fmt.Sprint(sure(os.Stat(path)).Sys().(*syscall.Stat_t).Ino), false
	for line := range strings.Lines(string(sure(os.ReadFile("/proc/self/smaps")))) {
		if words := strings.Fields(line); !strings.HasSuffix(words[0], ":") {
			mine = words[4] == inode
		} else if mine && words[0] == "ShmemPmdMapped:" {
			n += number(words[1])
		}
	}
	return n
}

func TestALargeZoneGetsHugePagesThroughout(t *testing.T) {
	s := newSite(t)
	f := sure(os.Create(s.dir + "/trial"))
	defer f.Close()
	sure(f.Write(make([]byte, 4<<20)))
	mapping := sure(mmap.Map(f, mmap.RDWR, 0))
	trial := mapping[-region.Address(mapping)&(2<<20-1):][:2<<20]
	s.must(region.MapOver(trial, int(f.Fd()), 0))
	clear(trial)
	if err := errors.Join(unix.Madvise(trial, unix.MADV_COLLAPSE), mapping.Unmap()); err != nil || os.Getenv("SHDICT_TEST_EXEC") != "" {
		t.Skip("skipped: this kernel gives no huge pages for shared memory:", err)
	}
	// The kernel may be short of a huge page at any one try.
	testenv.Eventually(t, "a value of 27 MiB lies in huge pages", func() bool {
		z := s.create(32 << 20)
		s.set(z, "large", dict.Bytes(make([]byte, 27<<20)))
		huge := hugeKiB(s.path())
		s.must(errors.Join(z.Close(), shm.Remove(zoneName, shm.Dir(s.dir))))
		return huge >= 26<<10
	})
}
