package lock

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
)

// Package shm tests the lock across real processes. Here each ID stands for one,
// and a holder that is not running is a word that the test writes.

func immortal(ID) bool { return true }

func TestHoldersExcludeEachOther(t *testing.T) {
	var (
		word    uint32
		counter int
		wg      sync.WaitGroup
	)
	const ids, goroutines = 3, 4
	rounds := testenv.Scale(20000)
	for id := range ID(ids) {
		m := New(&word, id+1, immortal)
		for range goroutines {
			wg.Go(func() {
				for i := range rounds {
					outcome := m.Lock()
					n := counter
					if i%1000 == 0 {
						region.Spin(int64(2 * backoffLimit)) // so that the others go through every stage
					}
					if counter = n + 1; i%5000 == 0 {
						m.Yield()
					} else {
						m.Unlock()
					}
					if outcome != Free && outcome != Waited {
						t.Errorf("outcome %d", outcome)
					}
				}
			})
		}
	}
	wg.Wait()
	if counter != ids*goroutines*rounds || word&ownerMask != 0 {
		t.Errorf("counted %d, and the word is %#x", counter, word)
	}
}

// contend calls Lock and Unlock in another goroutine.
func contend(m *Mutex) <-chan Outcome {
	done := make(chan Outcome, 1)
	go func() {
		outcome := m.Lock()
		if outcome != Detached {
			m.Unlock()
		}
		done <- outcome
	}()
	return done
}

func TestOnlyADeadHolderIsRobbedAndOnlyOnce(t *testing.T) {
	var (
		word  uint32 = 9
		asked atomic.Int32
		dead  atomic.Bool
	)
	alive := func(id ID) bool { asked.Add(1); return id != 9 || !dead.Load() }
	var contenders []<-chan Outcome
	for id := range ID(4) {
		contenders = append(contenders, contend(New(&word, id+1, alive)))
	}
	// Wake-ups that mean nothing must not pass for an unlock.
	testenv.Eventually(t, "many questions", func() bool { region.Wake(&word, 4); return asked.Load() > 40 })
	if got := atomic.LoadUint32(&word); got != 9|starving|waiters {
		t.Fatalf("the word is %#x", got)
	}
	dead.Store(true)
	outcomes := map[Outcome]int{}
	for _, w := range contenders {
		outcomes[<-w]++
	}
	if outcomes[Inherited] != 1 || outcomes[Waited] != 3 {
		t.Errorf("outcomes: %v", outcomes)
	}
}

func TestTheFlagsOfADeadWaiterBlockNobody(t *testing.T) {
	for _, word := range []uint32{starving, waiters, starving | waiters} {
		if outcome := <-contend(New(&word, 1, immortal)); outcome != Waited || word != 0 {
			t.Errorf("outcome %d, and the word is %#x", outcome, word)
		}
	}
}

func TestAnUnlockKeepsTheTurnForWhoWaits(t *testing.T) {
	for _, unlock := range []func(*Mutex){(*Mutex).Unlock, (*Mutex).Yield} {
		var word uint32
		m := New(&word, 1, immortal)
		m.Lock()
		before := m.Wanted()
		word |= starving | waiters
		wanted := m.Wanted()
		if unlock(m); before || !wanted || word != starving || m.TryLockPinned() {
			t.Errorf("the word is %#x", word)
		}
	}
}

func TestDetachEndsWaitsAndOutwaitsHolders(t *testing.T) {
	word := uint32(9)
	m := New(&word, 1, immortal)
	waiters := []<-chan Outcome{contend(m), contend(m), contend(m)}
	testenv.Eventually(t, "all to queue", func() bool { return m.queued.Load() == 3 })
	Detach(m)
	for _, w := range append(waiters, contend(m)) {
		if outcome := <-w; outcome != Detached {
			t.Errorf("outcome %d", outcome)
		}
	}

	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	word = 0
	m = New(&word, 1, immortal)
	var locked atomic.Bool
	go func() {
		m.Lock()
		locked.Store(true)
		region.Spin(int64(20 * time.Millisecond))
		m.Unlock()
	}()
	for !locked.Load() {
		runtime.Gosched()
	}
	if Detach(m); atomic.LoadUint32(&word) != 0 {
		t.Error("Detach returned while a goroutine was pinned")
	}
}
