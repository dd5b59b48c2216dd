package shard

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/lock"
)

// workOf returns the work of all critical sections of an insert.
func (b bare) workOf(key string, v Value, w *Write) (work int32) {
	for g := (guard{Shard: b.Shard, hash: Hash(key, 1)}); ; {
		at, err := g.enter(key, usual)
		b.must(err)
		err = g.store(at, key, v.Data, kindBits(KindString), 0, g.forever(), w)
		work += g.work
		if err = g.finish(err); !again(err) {
			b.must(err)
			return work
		}
	}
}

func TestNoHistoryMakesASmallWriteLong(t *testing.T) {
	each := func(b bare, n int, fn func(key string, hash uint64) error) {
		for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(n) {
			b.must(fn(nthKey("k", i), Hash(nthKey("k", i), 1)))
		}
	}
	for name, history := range map[string]func(b bare) (mayEvict bool){
		"a long run of pinned entries": func(b bare) bool {
			b.must(b.store("first", filler(19), Write{}))
			for i := range 120_000 {
				b.must(b.store(nthKey("p", i), filler(8), Write{Pinned: true}))
			}
			b.fill("k", Write{})
			return true
		},
		"all were overwritten and read": func(b bare) bool {
			n := b.fill("k", Write{})
			each(b, n, func(key string, _ uint64) error { return b.store(key, filler(8), Write{}) })
			each(b, n, func(key string, hash uint64) error { _, err := b.Get(key, hash, new([]byte)); return err })
			return true
		},
		"all TTLs were extended, but for a few": func(b bare) bool {
			n := b.fill("k", Write{TTL: 1000})
			*b.now += 500
			each(b, n-2000, func(key string, hash uint64) error { return b.Expire(key, hash, 3600e3, false) })
			*b.now += 1000
			return false
		},
		"the coldest entry is a long list": func(b bare) bool {
			for range 300_000 {
				b.must(b.push("list"))
			}
			b.fill("k", Write{})
			return true
		},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBare(t, 10<<20, Lazy)
			mayEvict, total := history(b), int32(0)
			for i := range 1000 {
				w := Write{Evict: true}
				work := b.workOf(nthKey("n", i), filler(8), &w)
				if total += work; work > searchBudget+workBudget || w.Forcible && !mayEvict {
					t.Fatalf("write %d did %d units of work, and evicted: %v", i, work, w.Forcible)
				}
			}
			if b.must(b.Check()); total > 200_000 && mayEvict || total > 400_000 || b.pool.Available() < sparePages {
				t.Errorf("%d units of work in all, and %d spare pages are left", total, b.pool.Available())
			}
		})
	}
}

func TestAWriteThatGivesUpOnTheLockEndsItsReservation(t *testing.T) {
	b := newBare(t, 4<<20, Exact)
	b.env.Timeout, b.env.PID = time.Nanosecond, func(lock.ID) int { return 0 }
	b.fill("k", Write{})
	*b.now = 5000
	g := guard{Shard: b.Shard, hash: Hash("large", 1)}
	at, err := g.enter("large", usual)
	b.must(err)
	if err = g.finish(g.store(at, "large", filler(2<<20).Data, plainString, 0, g.forever(), &Write{Evict: true})); !again(err) || b.ctl.reservation.pages == 0 {
		t.Fatalf("after one hold: %v, %+v", err, b.ctl.reservation)
	}
	*b.now--
	if other := (guard{Shard: b.Shard}); other.reservedByOthers() == 0 {
		t.Fatal("a process whose clock is a millisecond behind has ended the reservation")
	}
	b.ctl.lock = uint32(b.env.Self) // as if another goroutine had it
	_, err = g.enter("large", usual)
	if err = g.finish(err); !errors.Is(err, errs.ErrBusy) || b.ctl.reservation.pages != 0 {
		t.Errorf("%v, %+v", err, b.ctl.reservation)
	}
}

func TestAWriteThatFailsToLockAgainUnlocksNothing(t *testing.T) {
	b := newBare(t, 1<<20, Exact)
	b.env.Timeout, b.env.PID = time.Nanosecond, func(lock.ID) int { return 0 }
	g := guard{Shard: b.Shard, hash: Hash("key", 1)}
	_, err := g.enter("key", usual)
	b.must(err)
	_ = g.finish(errAgain) // after a short hold, as when it meets a reservation
	if g.held {
		t.Fatal("the guard has left, and takes the lock for its own")
	}
	b.ctl.lock = uint32(b.env.Self) // as if another goroutine had it
	_, err = g.enter("key", usual)
	if err = g.finish(err); !errors.Is(err, errs.ErrBusy) || lock.ID(b.ctl.lock)&lock.MaxID != b.env.Self {
		t.Errorf("%v, with the lock word %#x", err, b.ctl.lock)
	}
}

func TestAValueOfTwoChunksDoesNotFreeAnothersList(t *testing.T) {
	b := newBare(t, 10<<20, Lazy)
	for range 300_000 {
		b.must(b.push("list"))
	}
	b.must(b.store("page", filler(5000), Write{}))
	b.fill("k", Write{})
	b.must(b.store("new", filler(8), Write{Evict: true}))
	before := b.pool.Available()
	b.must(b.store("page", filler(8), Write{Evict: true}))
	if freed := b.pool.Available() - before; freed > 1 {
		t.Errorf("a Set of 8 bytes over 5,000 freed %d pages", freed)
	}
}

func TestManyPinnedKeysAloneInS3FIFO(t *testing.T) {
	b := newBare(t, 1<<20, S3FIFO)
	b.must(b.store("first", filler(8), Write{}))
	b.root.pinnedEntries += manyPinned + 1
	b.must(b.store("pinned", filler(8), Write{Pinned: true}))
	b.root.pinnedEntries -= manyPinned + 1
	b.must(b.Check())
}

func TestAReservationIsLeftToItsOwner(t *testing.T) {
	b := newBare(t, 1<<20, Exact)
	b.ctl.reservation = reservation{uint32(b.pool.Available() - sparePages), 3, b.readClock() + untilMillis}
	if b.endReservation(1); b.ctl.reservation.pages == 0 {
		t.Fatal("an earlier write has ended it")
	}
	b.env.Timeout, b.env.PID = time.Nanosecond, func(lock.ID) int { return 0 }
	if err := b.push("list"); !errors.Is(err, errs.ErrBusy) {
		t.Errorf("a push into reserved pages: %v", err)
	}
}

func TestPinnedEntriesBorrowNoSparePage(t *testing.T) {
	b := newBare(t, 4<<20, Exact)
	n := b.fill("k", Write{TTL: 1000, Pinned: true})
	for i := range n {
		b.must(b.Expire(nthKey("k", i), Hash(nthKey("k", i), 1), 3600e3, false))
	}
	*b.now += 2000
	if err := b.store("one more", filler(8), Write{Evict: true, Pinned: true}); !errors.Is(err, errs.ErrNoMemory) {
		t.Errorf("got %v", err)
	}
}
