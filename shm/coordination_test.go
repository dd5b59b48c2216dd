//go:build linux

package shm_test

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime/pprof"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// awaitListeners waits until a goroutine of this process waits for a key or a name.
func awaitListeners() {
	for ; ; time.Sleep(time.Millisecond) {
		var stacks strings.Builder
		if check(pprof.Lookup("goroutine").WriteTo(&stacks, 1)); strings.Contains(stacks.String(), "(*view).sleep") {
			return
		}
	}
}

// announceSleep makes a child say "waiting" once one of its calls sleeps.
func announceSleep() { go func() { awaitListeners(); fmt.Println("waiting") }() }

func (s site) startMany(n int, r role, args ...string) (children []*child) {
	for range n {
		children = append(children, s.start(r, args...))
	}
	return children
}

// updater adds to two counters, neither with Incr, until it is told to stop.
// It then prints how often.
var updater = newRole("updater", func([]string) {
	z, ctx := attached(), context.Background()
	var (
		wg     sync.WaitGroup
		rounds [2]int
	)
	stop := make(chan struct{})
	for g := range rounds {
		wg.Go(func() {
			for stopped := false; !stopped; rounds[g]++ {
				sure(z.Update("updated", func(old dict.Value) (dict.Value, error) { return dict.Number(old.Number() + 1), nil }))
				unlock := sure(z.Lock(ctx, "lock"))
				it, _ := z.Get("locked")
				sure(z.Set("locked", dict.Number(it.Number()+1)))
				unlock()
				select {
				case <-stop:
					stopped = true
				default:
				}
			}
		})
	}
	<-orders
	close(stop)
	wg.Wait()
	fmt.Println(rounds[0] + rounds[1])
})

// meddler takes the lock and swaps the counter for itself, until it is killed.
var meddler = newRole("meddler", func([]string) {
	z := attached()
	for said := false; ; said = true {
		sure(z.Update("updated", func(old dict.Value) (dict.Value, error) { return old, nil }))
		unlock := sure(z.Lock(context.Background(), "lock"))
		if !said {
			fmt.Println("meddling")
		}
		unlock()
	}
})

func TestUpdateAndLockLoseNothingToKillsAndResizes(t *testing.T) {
	s := newSite(t)
	z, children := s.create(64<<10), s.startMany(3, updater)
	for _, sh := range shapes {
		s.start(meddler).expect("meddling").kill()
		s.resize(256<<10, sh.options()...)
		from, _ := z.Get("locked")
		s.soon("progress", func() bool { it, _ := z.Get("locked"); return it.Number() > from.Number()+100 })
	}
	total := 0
	for _, c := range children {
		c.say("stop")
		total += number(c.line())
	}
	s.want(z, "updated", strconv.Itoa(total))
	s.want(z, "locked", strconv.Itoa(total))
}

var leader = newRole("leader", func(args []string) {
	if len(args) > 0 {
		announceSleep()
	}
	sure(attached().Lock(context.Background(), "leader"))
	fmt.Println("leading")
	<-orders
})

func TestALockOutlastsAllButItsHolder(t *testing.T) {
	s := newSite(t)
	z := s.create(64 << 10)
	first := s.start(leader).expect("leading")
	second := s.start(leader, "second").expect("waiting")
	for i := range uint64(2000) {
		s.set(z, fmt.Sprint(i), sealed(i))
	}
	s.must(z.FlushAll())
	s.resize(1<<20, shm.Shards(2))
	ctx, cancel := context.WithTimeout(t.Context(), 60*time.Millisecond)
	defer cancel()
	s.wantErr(errOf(z.Lock(ctx, "leader")), context.DeadlineExceeded, "")
	if keys := sure(z.GetKeys(0)); len(keys) != 0 {
		t.Errorf("locks show as keys: %q", keys)
	}

	first.kill()
	second.expect("leading").say("exit")
	sure(z.Lock(t.Context(), "leader"))
	s.must(z.Close())
	s.start(leader).expect("leading")
}

// loader misses, and if it is the one to load, does as it is told.
var loader = newRole("loader", func(args []string) {
	if len(args) > 0 {
		announceSleep()
	}
	defer func() {
		if p := recover(); p != nil {
			fmt.Println(p)
			<-orders // alive, so that it is not its death that frees the others
		}
	}()
	it, err := attached().GetOrLoad(context.Background(), "Jim", func(context.Context) (dict.Value, error) {
		fmt.Println("loading")
		switch order := <-orders; order {
		case "fail":
			return dict.Value{}, errors.New("failed")
		case "panic":
			panic("panicked")
		default:
			return dict.String(order), nil
		}
	})
	fmt.Println(it.Value, err)
	<-orders
})

func TestOneProcessLoadsAndAnotherTakesOver(t *testing.T) {
	s := newSite(t)
	z := s.create(64 << 10)
	c := s.start(loader).expect("loading")
	for _, end := range []func(){
		func() { c.say("fail"); c.expect(" failed") },
		func() { c.say("panic"); c.expect("panicked") },
		func() { c.kill() },
	} {
		next := s.start(loader, "waits").expect("waiting")
		end()
		c = next.expect("loading")
	}
	others := s.startMany(5, loader, "waits")
	for _, o := range others {
		o.expect("waiting")
	}
	s.resize(1<<20, shm.LazyLRU())
	c.say("8")
	for _, o := range append(others, c) {
		o.expect("8 <nil>")
	}
	s.want(z, "Jim", "8")
}

// echo answers each new ping with the same pong.
var echo = newRole("echo", func([]string) {
	z := attached()
	for it := (dict.Item{}); ; {
		it = sure(z.Wait(context.Background(), "ping", it.Value))
		sure(z.Set("pong", it.Value))
	}
})

// A lost wake-up would end the game.
func TestWaitLosesNoWakeUp(t *testing.T) {
	inAllShapes(t, 64<<10, func(s site, z *shm.Zone) {
		ctx, cancel := context.WithTimeout(s.Context(), time.Minute)
		defer cancel()
		c := s.start(echo)
		var it dict.Item
		for i, n := 0, testenv.Scale(400); i < n; i++ {
			switch i {
			case n / 4:
				c.kill()
				c = s.start(echo)
			case n / 2:
				s.resize(1<<20, shm.Shards(3))
			}
			s.set(z, "ping", dict.Number(float64(i)))
			var err error
			if it, err = z.Wait(ctx, "pong", it.Value); err != nil || it.Number() != float64(i) {
				s.Fatalf("round %d: %v, %v", i, it.Value, err)
			}
		}
	})
}

// consumer moves elements from one list to another.
var consumer = newRole("consumer", func(args []string) {
	z := attached()
	pop := map[string]func(context.Context, string) (dict.Value, error){"front": z.BLPop, "back": z.BRPop}[args[0]]
	announceSleep()
	for {
		sure(z.RPush("done", sure(pop(context.Background(), "jobs"))))
	}
})

func TestEachElementGoesToOneBlockedConsumer(t *testing.T) {
	s := newSite(t)
	z := s.create(1 << 20)
	s.start(consumer, "front").expect("waiting").kill()
	s.start(consumer, "front").expect("waiting")
	s.start(consumer, "back").expect("waiting")
	n := testenv.Scale(2000)
	for i := range n {
		if sure(z.RPush("jobs", dict.Number(float64(i)))); i == n/2 {
			s.resize(2<<20, shm.Shards(2), shm.LazyLRU())
		}
	}
	testenv.Eventually(t, "the jobs to be done", func() bool { return sure(z.LLen("done")) >= n })
	seen := map[float64]bool{}
	for _, v := range sure(z.LRange("done", 0, -1)) {
		seen[v.Number()] = true
	}
	if len(seen) != n || sure(z.LLen("done")) != n {
		t.Errorf("%d jobs were done %d times, of %d", len(seen), sure(z.LLen("done")), n)
	}
}

func TestALoadNeverUndoesTheWriteOfAnotherProcess(t *testing.T) {
	inAllShapes(t, 64<<10, func(s site, z *shm.Zone) {
		for want, write := range map[string][]func(){
			"revoked": {func() { s.set(z, "Jim", dict.String("revoked")) }},
			"": {
				func() { s.must(z.Delete("Jim")) },
				func() { s.must(z.FlushAll()) },
				func() { s.resize(1<<20, shm.Shards(3)); s.must(z.Delete("Jim")) },
				func() { s.must(shm.Remove(zoneName, shm.Dir(s.dir))); s.create(64 << 10) },
			},
		} {
			for _, write := range write {
				s.must(z.Delete("Jim"))
				c := s.start(loader).expect("loading")
				write()
				c.say("admin")
				c.expect(cmp.Or(want, "admin") + " <nil>")
				s.want(z, "Jim", want)
			}
		}
	})
}

func TestALeaderLearnsThatItsLockIsLost(t *testing.T) {
	s := newSite(t)
	z := s.create(64 << 10)
	held, unlock, err := z.Lead(t.Context(), "leader")
	s.must(err)
	s.resize(1 << 20)
	s.set(z, "follows", dict.Bool(true))
	waiter := make(chan error)
	go func() {
		unlock, err := z.Lock(t.Context(), "leader")
		if err == nil {
			unlock()
		}
		waiter <- err
	}()
	if _, ok, _ := s.attach().TryLock("leader"); ok || held.Err() != nil {
		t.Fatalf("a resize ended the lock: %v", held.Err())
	}

	s.must(shm.Remove(zoneName, shm.Dir(s.dir)))
	<-held.Done()
	s.wantErr(context.Cause(held), dict.ErrRemoved, "")
	s.wantErr(<-waiter, dict.ErrRemoved, "")

	// The old lock is in nobody's way, and its unlock does not end the new one.
	s.create(64 << 10)
	held, _, err = z.Lead(t.Context(), "leader")
	s.must(err)
	unlock()
	next := s.start(leader, "waits").expect("waiting")
	if held.Err() != nil {
		t.Error(context.Cause(held))
	}
	s.must(z.Close())
	s.wantErr(context.Cause(held), dict.ErrClosed, "")
	next.expect("leading")
}

// Otherwise a leader that checks its context before each write would go on in the new zone.
func TestALeadersContextEndsBeforeItsCallsReachANewZone(t *testing.T) {
	s := newSite(t)
	z := s.create(64 << 10)
	for range 50 {
		held, unlock, err := z.Lead(t.Context(), "leader")
		s.must(err)
		s.must(shm.Remove(zoneName, shm.Dir(s.dir)))
		s.create(64 << 10)
		s.set(z, "k", dict.Bool(true))
		s.wantErr(context.Cause(held), dict.ErrRemoved, "")
		unlock()
	}
}

// redeemer takes tokens, and says how many it got.
var redeemer = newRole("redeemer", func(args []string) {
	z, got := attached(), 0
	<-orders
	for i := range number(args[0]) {
		if _, err := z.GetAndDelete(fmt.Sprint(i)); err == nil {
			got++
		}
	}
	fmt.Println(got)
})

func TestEachTokenIsRedeemedOnce(t *testing.T) {
	s, n := newSite(t), testenv.Scale(20000)
	z, children := s.create(4<<20, shm.LazyLRU()), s.startMany(3, redeemer, fmt.Sprint(n))
	for i := range n {
		s.set(z, fmt.Sprint(i), dict.String("token"))
	}
	for _, c := range children {
		c.say("go")
	}
	for _, c := range children {
		n -= number(c.line())
	}
	if n != 0 {
		t.Errorf("%d tokens are unaccounted for", n)
	}
}

// pusher fills whatever memory comes free, without evicting.
var pusher = newRole("pusher", func([]string) {
	z, v := attached(), dict.String(strings.Repeat("x", 2000))
	for i := 0; ; i++ {
		_, _ = z.RPush("list", v)
		_ = z.SafeSet(fmt.Sprint("safe", i), v)
	}
})

func TestALargeWriteBesideSafeWritersEvictsOnlyForItself(t *testing.T) {
	s := newSite(t)
	z, small := s.create(8<<20), dict.String(strings.Repeat("x", 100))
	for i := 0; z.SafeSet(fmt.Sprintf("%016d", i), small) == nil; i++ {
	}
	s.start(pusher)
	s.soon("the pusher", func() bool { return sure(z.Stats()).Refused > 10 })
	s.set(z, "large", dict.String(strings.Repeat("x", 2<<20)))
	if evicted, needed := sure(z.Stats()).Evictions, uint64(2<<20/156); evicted > needed+needed/20 {
		t.Errorf("%d entries were evicted, where %d make the room", evicted, needed)
	}
}
