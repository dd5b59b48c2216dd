//go:build linux && shdictdebug

package shm_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

const brief = 5 * time.Millisecond

func (s site) attachBriefly() *shm.Zone {
	return s.keep(shm.Attach(zoneName, shm.Dir(s.dir), shm.Timeout(brief)))
}

// wantBusy fails unless err says that the child is in the way.
func (c *child) wantBusy(what string, err error) time.Duration {
	c.Helper()
	busy, ok := errors.AsType[*dict.BusyError](err)
	if pid := c.cmd.Process.Pid; !ok || !errors.Is(err, dict.ErrBusy) || busy.PID != pid || !strings.Contains(err.Error(), fmt.Sprint("process ", pid)) {
		c.Fatalf("%s: got %v, want process %d", what, err, pid)
	}
	return busy.Held
}

func TestEveryCallGivesUpOnAStoppedHolderAndNamesIt(t *testing.T) {
	inAllShapes(t, 64<<10, func(s site, patient *shm.Zone) {
		s.set(patient, "Jim", dict.Number(8))
		for i := range 20 {
			s.set(patient, fmt.Sprint(i), dict.Number(1))
		}
		c, z, one := s.start(halter).expect("halted"), s.attachBriefly(), dict.Number(1)
		var scanErr error
		for _, scanErr = range z.Scan("") {
		}
		_, _, incrErr := z.Incr("Jim", 1)
		for what, err := range map[string]error{
			"Get": errOf(z.Get("Jim")), "Set": errOf(z.Set("Jim", one)), "Delete": z.Delete("Jim"), "Incr": incrErr,
			"TTL": errOf(z.TTL("Jim")), "RPush": errOf(z.RPush("Jim", one)), "LRange": errOf(z.LRange("Jim", 0, 1)),
			"GetMany": errOf(z.GetMany([]string{"Jim"}, make([]dict.Item, 1), nil)), "Wait": errOf(z.Wait(s.Context(), "Jim", one)),
			"FlushAll": z.FlushAll(), "Stats": errOf(z.Stats()), "Check": z.Check(), "GetKeys": errOf(z.GetKeys(0)), "Scan": scanErr,
			"DeletePrefix": errOf(z.DeletePrefix("J")),
		} {
			c.wantBusy(what, err)
		}
		// A newcomer learns how long others have been waiting.
		if held := c.wantBusy("a new handle", s.attachBriefly().Delete("Jim")); held < 10*brief {
			s.Errorf("held for %v", held)
		}
		s.resume(c)
		s.want(z, "Jim", strings.Repeat("9", 100))
		if keys := sure(z.GetKeys(0)); len(keys) != 21 {
			s.Errorf("the calls that failed have left %q", keys)
		}
		s.wantRecoveries(z, 0)
	})
}

func TestManyGoroutinesTimeOutTogether(t *testing.T) {
	s := newSite(t)
	s.create(64 << 10)
	c, z := s.start(halter).expect("halted"), s.attachBriefly()
	failed := make([]error, 100)
	var wg sync.WaitGroup
	for i := range failed {
		wg.Go(func() { failed[i] = z.Delete("Jim") })
	}
	wg.Wait()
	for _, err := range failed {
		c.wantBusy("Delete", err)
	}
	c.kill()
	// However short the time-out, a dead holder is no reason for it.
	s.must(s.keep(shm.Attach(zoneName, shm.Dir(s.dir), shm.Timeout(1))).Delete("Jim"))
}

func TestAContextEndsEveryWaitForAStoppedHolder(t *testing.T) {
	s := newSite(t)
	z := s.create(64 << 10)
	var c *child
	ctx, cancel := context.WithCancel(t.Context())
	it, err := z.GetOrLoad(ctx, "k", func(context.Context) (dict.Value, error) {
		c = s.start(halter).expect("halted")
		time.AfterFunc(brief, cancel)
		return dict.Number(8), nil
	})
	if s.wantErr(err, context.Canceled, ""); it.Number() != 8 {
		t.Errorf("the store was given up, but the value is %v", it)
	}
	for what, call := range map[string]func(context.Context) error{
		"Wait":      func(ctx context.Context) error { return errOf(z.Wait(ctx, "k", dict.Value{})) },
		"Peek":      func(ctx context.Context) error { _, _, err := z.Peek(ctx, "k", nil); return err },
		"BLPop":     func(ctx context.Context) error { return errOf(z.BLPop(ctx, "k")) },
		"GetOrLoad": func(ctx context.Context) error { return errOf(z.GetOrLoad(ctx, "k", nil)) },
	} {
		ctx, cancel := context.WithTimeout(t.Context(), brief)
		if err := call(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("%s: %v", what, err)
		}
		cancel()
	}
	sure(z.Lock(t.Context(), "takes no lock of a shard"))
	s.resume(c)
}

func TestAResizeGivesUpOnAStoppedHolderAndStallsNobody(t *testing.T) {
	s := newSite(t)
	s.create(1<<20, shm.Shards(8))
	c, z := s.start(halter).expect("halted"), s.attachBriefly()
	free := 0
	for z.Delete(fmt.Sprint(free)) != nil {
		free++
	}
	failed := make(chan error)
	go func() { failed <- errOf(shm.Resize(zoneName, 2<<20, shm.Dir(s.dir), shm.Timeout(time.Second))) }()
	testenv.Eventually(t, "the resize to wait", asleep)
	s.set(s.attachBriefly(), fmt.Sprint(free), dict.Number(1))
	c.wantBusy("Resize", <-failed)
	if s.resume(c); z.Capacity() != 1<<20 {
		t.Errorf("the capacity is %d", z.Capacity())
	}
}

func TestReadsGoOnDuringAResizeUnlessTheLRUIsExact(t *testing.T) {
	for _, sh := range []shape{shapes[0], shapes[1], shapes[4]} {
		s := newSite(t)
		patient := s.create(256<<10, sh.options()...)
		for i := range uint64(200) {
			s.set(patient, fmt.Sprint(i), sealed(i))
		}
		sure(patient.RPush("list", dict.Number(1)))
		z, c := s.attachBriefly(), s.start(resizer, "3000").expect("halted")
		if sh == shapes[0] {
			c.wantBusy("Get", errOf(z.Get("7")))
		} else {
			s.want(z, "7", sealed(7).String())
			s.want(z, "missing", "")
			if sure(z.LLen("list")) != 1 || sure(z.TTL("7")) != 0 {
				t.Error("LLen or TTL is wrong")
			}
		}
		c.wantBusy("Delete", z.Delete("7"))
		c.wantBusy("Attach", errOf(shm.Attach(zoneName, shm.Dir(s.dir), shm.Timeout(brief))))
		c.wantBusy("Resize", errOf(shm.Resize(zoneName, 1<<20, shm.Dir(s.dir), shm.Timeout(brief))))
		c.wantBusy("Remove", shm.Remove(zoneName, shm.Dir(s.dir), shm.Timeout(brief)))
		s.resume(c)
		s.set(patient, "7", dict.Number(7))
		s.want(z, "7", "7")
	}
}
