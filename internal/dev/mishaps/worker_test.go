//go:build linux

package mishaps

import (
	"context"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/childtest"
	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/cache"
	"github.com/shdict/shdict/shm/limit"
)

// A worker makes random calls, until one gives a wrong result.
type worker struct {
	*ledger
	id   int
	zone *shm.Zone
	// Odd workers have another version of the cache's type.
	use   func(context.Context, *rand.Rand) error
	rate  *limit.Rate
	slots *limit.Concurrency
}

type (
	row struct {
		Key, Padding string
		Version      uint64
	}
	newerRow struct {
		Key     string `json:"key"`
		Padding string
		Version uint64
	}
)

func TestMain(m *testing.M) {
	childtest.Main(m, func() func([]string) string {
		return func(words []string) string {
			id, seed := childtest.Must(strconv.Atoi(words[0])), childtest.Must(strconv.ParseUint(words[1], 10, 64))
			w := newWorker(id, rand.New(rand.NewPCG(seed, goroutines)))
			for g := range uint64(goroutines) {
				go w.run(rand.New(rand.NewPCG(seed, g)))
			}
			return "working"
		}
	})
}

func newLimits(d *dict.Dict) (*limit.Rate, *limit.Concurrency) {
	return childtest.Must(limit.NewRate(d, "api", 1, time.Hour, burst)), childtest.Must(limit.NewConcurrency(d, "api", slots))
}

func newWorker(id int, r *rand.Rand) *worker {
	w := &worker{ledger: openLedger(os.Getenv("SHDICT_DIR")), id: id}
	for err := dict.ErrBusy; errors.Is(err, dict.ErrBusy); {
		w.zone, err = shm.Attach("app", shm.Timeout(time.Duration(r.IntN(3))*2*time.Millisecond))
	}
	w.rate, w.slots = newLimits(w.zone.Dict)
	if w.use = cacheUser[row](w, r); id%2 == 1 {
		w.use = cacheUser[newerRow](w, r)
	}
	return w
}

var errDatabase = errors.New("the database is down")

func (w *worker) run(r *rand.Rand) {
	for {
		calls := [len(w.kinds)]func(context.Context, *rand.Rand) error{w.use, w.spend, w.occupy, w.lock, w.push, w.pop}
		kind := r.IntN(len(calls))
		ctx, cancel := context.WithTimeout(context.Background(), time.Duration(r.IntN(5000))*time.Microsecond)
		err := calls[kind](ctx, r)
		cancel()
		if w.calls[w.id].Add(1); err == nil {
			w.kinds[kind].Add(1)
			continue
		}
		expected := false
		for _, cause := range []error{dict.ErrBusy, dict.ErrNoMemory, context.DeadlineExceeded, errDatabase} {
			expected = expected || errors.Is(err, cause)
		}
		if !expected {
			log.Printf("worker %d: %v", w.id, err)
			w.failed.Store(true)
			return
		}
	}
}

func cacheUser[V row | newerRow](w *worker, r *rand.Rand) func(context.Context, *rand.Rand) error {
	c := childtest.Must(cache.New(w.zone.Dict, "rows", cache.Options[V]{
		TTL: 30 * time.Millisecond, Stale: time.Minute, ErrorTTL: time.Millisecond,
		Local: r.IntN(2) * 10, MaxLoads: r.IntN(3), LoadTimeout: time.Duration(r.IntN(2)) * time.Second,
	}))
	query := func(_ context.Context, keys []string) (map[string]V, time.Duration, error) {
		found := map[string]V{}
		for _, key := range keys {
			i := childtest.Must(strconv.Atoi(key))
			found[key] = V(row{key, strings.Repeat("x", i*i*i), w.version[i].Load()})
			if runtime.Gosched(); w.lastJob.Load()%50 == 0 {
				return nil, 0, errDatabase
			}
		}
		return found, 0, nil
	}
	return func(ctx context.Context, r *rand.Rand) error {
		if i := r.IntN(rows); r.IntN(4) == 0 {
			var err error
			version := w.version[i].Add(1)
			if r.IntN(20) == 0 {
				err = c.Clear()
			} else {
				err = c.Delete(strconv.Itoa(i))
			}
			for floor := w.floor[i].Load(); err == nil && floor < version && !w.floor[i].CompareAndSwap(floor, version); {
				floor = w.floor[i].Load()
			}
			return err
		}
		floors := map[string]uint64{}
		var keys []string
		for _, i := range r.Perm(rows)[:1+r.IntN(4)] {
			keys, floors[strconv.Itoa(i)] = append(keys, strconv.Itoa(i)), w.floor[i].Load()
		}
		got, err := c.LoadMany(ctx, keys, query)
		for key, v := range got {
			if v := row(v); v.Key != key || v.Version < floors[key] {
				return fmt.Errorf("row %s, at version %d or later, came back as row %q at version %d", key, floors[key], v.Key, v.Version)
			}
		}
		if err == nil && len(got) != len(keys) {
			return fmt.Errorf("%d of %d rows", len(got), len(keys))
		}
		return err
	}
}

// spend leaves it to the end of the run to compare the bucket with the ledger.
func (w *worker) spend(_ context.Context, r *rand.Rand) error {
	n := 0
	if r.IntN(20) == 0 {
		n = 1
	}
	res, err := w.rate.AllowN("key", n)
	if res.OK {
		w.spent.Add(uint64(n))
	}
	return err
}

func (w *worker) within(p *presence, most uint64, what string) error {
	defer p.leave(w.id)
	if n := p.enter(w.id); n > most {
		return fmt.Errorf("%d callers hold %s", n, what)
	}
	runtime.Gosched()
	return nil
}

func (w *worker) occupy(ctx context.Context, r *rand.Rand) (err error) {
	var release func()
	ok := true
	if r.IntN(2) == 0 {
		release, ok, err = w.slots.Acquire("key")
	} else {
		release, err = w.slots.Wait(ctx, "key")
	}
	defer release()
	if !ok || err != nil {
		return err
	}
	return w.within(&w.inSlot, slots, "a slot")
}

func (w *worker) lock(ctx context.Context, _ *rand.Rand) error {
	unlock, err := w.zone.Lock(ctx, "lock")
	if err != nil {
		return err
	}
	defer unlock()
	return w.within(&w.inLock, 1, "the lock")
}

func (w *worker) push(context.Context, *rand.Rand) error {
	id := w.lastJob.Add(1)
	if id >= uint64(len(w.jobs)) {
		return nil
	}
	_, err := w.zone.RPush("jobs", dict.String(strconv.FormatUint(id, 10)), dict.Pinned())
	if err == nil {
		w.jobs[id].Or(pushed)
	} else {
		w.jobs[id].Or(refused)
	}
	return err
}

func (w *worker) pop(ctx context.Context, _ *rand.Rand) error {
	job, err := w.zone.BLPop(ctx, "jobs")
	if err != nil {
		return err
	}
	return w.take(job)
}

func (l *ledger) take(job dict.Value) error {
	if l.jobs[childtest.Must(strconv.Atoi(job.String()))].Or(popped)&popped != 0 {
		return fmt.Errorf("job %s came twice", job)
	}
	return nil
}
