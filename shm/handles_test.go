//go:build linux

package shm_test

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

func TestCloseRacesWithCalls(t *testing.T) {
	inAllShapes(t, 256<<10, func(s site, keeper *shm.Zone) {
		var acknowledged atomic.Int64
		for range testenv.Scale(40) {
			z := sure(shm.Attach(zoneName, shm.Dir(s.dir)))
			var wg sync.WaitGroup
			for _, call := range []func() error{
				func() error { return errOf(z.Get("Jim")) },
				func() error { return errOf(z.Set("Jim", sealed(31))) },
				func() error { return errOf(z.Stats()) },
				func() error { return errOf(z.BLPop(s.Context(), "list")) },
				func() error {
					unlock, err := z.Lock(s.Context(), "lock")
					if err == nil {
						unlock()
					}
					return err
				},
				func() (err error) {
					if _, _, err = z.Incr("count", 1, dict.Init(0)); err == nil {
						acknowledged.Add(1)
					}
					return err
				},
			} {
				wg.Go(func() {
					err := call()
					for ; err == nil || errors.Is(err, dict.ErrNotFound); err = call() {
						runtime.Gosched()
					}
					s.wantErr(err, dict.ErrClosed, "closed")
				})
			}
			for from := acknowledged.Load(); acknowledged.Load() < from+10; {
				runtime.Gosched()
			}
			s.must(z.Close())
			wg.Wait()
		}
		s.want(keeper, "count", fmt.Sprint(acknowledged.Load()))
		if st := sure(keeper.Stats()); st.Recoveries != 0 || st.Attached != 1 {
			s.Errorf("%d locks were left held, and %d handles count as open", st.Recoveries, st.Attached)
		}
	})
}

// holdings counts this process's descriptors and mappings of files in the folder.
func (s site) holdings() (n int) {
	for _, fd := range sure(os.ReadDir("/proc/self/fd")) {
		if path, _ := os.Readlink("/proc/self/fd/" + fd.Name()); strings.HasPrefix(path, s.dir) {
			n++
		}
	}
	return n + strings.Count(string(sure(os.ReadFile("/proc/self/maps"))), s.dir)
}

func TestAttachAndCloseLeakNothing(t *testing.T) {
	s := newSite(t)
	z := s.create(4<<20, shm.LazyLRU())
	if s.holdings() == 0 {
		t.Fatal("an open handle does not show")
	}
	s.must(z.Close())
	goroutines, cycles := runtime.NumGoroutine(), testenv.Scale(10000)
	for range cycles {
		z := sure(shm.Attach(zoneName, shm.Dir(s.dir)))
		s.want(z, "Jim", "")
		s.must(z.Close())
	}
	if n := s.holdings(); n != 0 {
		t.Errorf("%d descriptors and mappings are left", n)
	}
	testenv.Eventually(t, "the goroutines to end", func() bool { return runtime.NumGoroutine() <= goroutines })
	if st := sure(s.attach().Stats()); st.Attached != 1 || st.Misses != uint64(cycles) {
		t.Errorf("%d attached, and %d misses", st.Attached, st.Misses)
	}
}

func TestAHandleFollowsARemovalToTheNextZone(t *testing.T) {
	inAllShapes(t, 64<<10, func(s site, z *shm.Zone) {
		s.set(z, "Jim", dict.Number(8))
		failed := make(chan error)
		go func() { failed <- errOf(z.BLPop(s.Context(), "list")) }()
		s.must(shm.Remove(zoneName, shm.Dir(s.dir)))
		for _, err := range []error{errOf(z.Get("Jim")), errOf(z.Set("Jim", dict.Number(9))), z.FlushAll(), <-failed} {
			s.wantErr(err, dict.ErrRemoved, "removed")
		}
		if n := s.holdings(); n != 0 {
			s.Errorf("%d descriptors and mappings keep the orphan", n)
		}

		next := s.create(1 << 20)
		s.want(z, "Jim", "")
		s.set(z, "Jim", dict.Number(10))
		s.want(next, "Jim", "10")
	})
}

func TestAHandleNoticesAFileDeletedByHand(t *testing.T) {
	s := newSite(t)
	z := s.create(64 << 10)
	s.must(os.Remove(s.path()))
	testenv.Eventually(t, "the idle handle to let go", func() bool { return s.holdings() == 0 })
	s.wantErr(z.Delete("Jim"), dict.ErrRemoved, "removed")
}

func TestAHardLinkDoesNotKeepARemovedZoneAlive(t *testing.T) {
	s, other := newSite(t), newSite(t)
	z := s.create(64 << 10)
	s.must(os.Link(s.path(), other.path()))
	s.must(shm.Remove(zoneName, shm.Dir(s.dir)))
	s.wantErr(z.Delete("Jim"), dict.ErrRemoved, "removed")
	s.wantErr(errOf(shm.Attach(zoneName, shm.Dir(other.dir))), dict.ErrRemoved, "removed")
	s.wantErr(errOf(shm.Open(zoneName, 64<<10, shm.Dir(other.dir))), dict.ErrRemoved, "removed")
	s.wantErr(errOf(shm.Stat(zoneName, shm.Dir(other.dir))), dict.ErrRemoved, "removed")
	s.must(shm.Remove(zoneName, shm.Dir(other.dir)))
}

// guest has a zone's file mounted on its own, as by docker run -v.
var guest = newRole("guest", func(args []string) {
	path := os.Getenv("SHDICT_DIR") + "/shdict." + zoneName
	check(errors.Join(os.WriteFile(path, nil, 0o600), syscall.Mount(args[0], path, "", syscall.MS_BIND, "")))
	z := attached()
	fmt.Println(sure(z.Get("Jim")).Value)
	<-orders
	fmt.Println(z.Delete("Jim"), z.Close())
})

func TestAZoneMountedOnItsOwnCanBeRemoved(t *testing.T) {
	s := newSite(t)
	s.set(s.create(64<<10), "Jim", dict.Number(8))
	c := newSite(t).startIn(s.unshare("--mount"), guest, s.path()).expect("8")
	s.must(shm.Remove(zoneName, shm.Dir(s.dir)))
	c.say("go on")
	c.expect("zone was removed <nil>").wait()
}

var timekeeper = newRole("timekeeper", func([]string) {
	z := attached()
	sure(z.Set("theirs", dict.Bool(true), dict.TTL(time.Hour)))
	fmt.Println(sure(z.TTL("ours")).Round(10 * time.Minute))
})

func TestATimeNamespaceDoesNotShiftExpiry(t *testing.T) {
	s := newSite(t)
	z := s.create(8 << 10)
	s.set(z, "ours", dict.Bool(true), dict.TTL(time.Hour))
	s.startIn(s.unshare("--time", "--monotonic=100000"), timekeeper).expect("1h0m0s").wait()
	if left := sure(z.TTL("theirs")); left.Round(10*time.Minute) != time.Hour {
		t.Errorf("%v left, want an hour", left)
	}
}
