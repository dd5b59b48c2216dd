package cache_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
)

// crowd makes 20 calls at once.
func (p *pair) crowd(load loader, want string, wantErr error, after time.Duration) {
	var wg sync.WaitGroup
	for range 10 {
		wg.Go(func() { p.load(p.a, load, want, wantErr, after) })
		wg.Go(func() { p.load(p.b, load, want, wantErr, after) })
	}
	wg.Wait()
}

func TestWaitersShareOneLoadUntilItsTTL(t *testing.T) {
	inBubbles(t, options{TTL: time.Minute}, func(p *pair) {
		p.crowd(p.slow("8", nil), "8", nil, time.Second)
		pass(time.Minute - tick)
		p.crowd(p.slow("9", nil), "8", nil, 0)
		p.wantLoads(1)
		pass(2 * tick)
		p.want("")
		p.crowd(p.slow("9", nil), "9", nil, time.Second)
		p.wantLoads(2)
	})
}

func TestTheLoaderChoosesTheTTL(t *testing.T) {
	lasting := func(ttl time.Duration) loader {
		return func(context.Context) (string, time.Duration, error) { return "8", ttl, nil }
	}
	for _, stale := range []time.Duration{0, time.Hour, math.MaxInt64} {
		inBubbles(t, options{TTL: time.Minute, Stale: stale}, func(p *pair) {
			p.load(p.a, lasting(time.Hour), "8", nil, 0)
			pass(time.Hour - tick)
			p.want("8")
			pass(2 * tick)
			p.want("")
			must(p, p.a.Delete("Jim"))
			p.load(p.a, lasting(math.MaxInt64), "8", nil, 0)
			pass(1000 * time.Hour)
			p.want("8")
		})
	}
}

func TestWithoutErrorTTLOnlyWaitersShareAFailure(t *testing.T) {
	inBubbles(t, options{}, func(p *pair) {
		for round := range int64(3) {
			p.crowd(p.slow("", errDown), "", errDown, time.Second)
			p.wantLoads(round + 1)
		}
		p.load(p.b, p.slow("8", nil), "8", nil, time.Second)
	})
}

func TestAFailureIsRememberedForErrorTTL(t *testing.T) {
	for _, cause := range []error{errDown, dict.ErrNotFound} {
		inBubbles(t, options{ErrorTTL: time.Minute}, func(p *pair) {
			failing := p.slow("", fmt.Errorf("load Jim: %w", cause))
			p.load(p.a, failing, "", cause, time.Second)
			pass(time.Minute - 1)
			p.crowd(p.slow("8", nil), "", cause, 0)
			p.want("")
			pass(1)
			p.load(p.b, failing, "", cause, time.Second)
			must(p, p.a.Delete("Jim"))
			p.load(p.b, p.slow("8", nil), "8", nil, time.Second)
		})
	}
}

func TestARememberedFailureMatchesWhatTheErrorDid(t *testing.T) {
	targets := []error{errDown, dict.ErrNotFound, fs.ErrNotExist, syscall.ENOENT, io.EOF, context.Canceled, context.DeadlineExceeded}
	inBubbles(t, options{ErrorTTL: time.Minute}, func(p *pair) {
		remembered := func(err error) error {
			must(p, p.a.Clear())
			p.load(p.a, p.slow("", err), "", err, time.Second)
			_, got := p.b.Load(p.Context(), "Jim", nil)
			return got
		}
		for _, err := range []error{
			errors.New("not found"),
			errors.Join(io.EOF, fmt.Errorf("query: %w", errDown)),
			&fs.PathError{Op: "open", Path: "Jim", Err: syscall.ENOENT},
			fmt.Errorf("the loader's own time-out: %w", context.DeadlineExceeded),
			fmt.Errorf("from another cache: %w", remembered(io.EOF)),
		} {
			got := remembered(err)
			for _, target := range targets {
				if errors.Is(got, target) != errors.Is(err, target) || got.Error() != err.Error() {
					p.Errorf("%q came back as %q, which differs on %q", err, got, target)
				}
			}
		}
		if got := remembered(fmt.Errorf("%s: %w", strings.Repeat("é", 1<<20), io.EOF)); len(got.Error()) > 2000 || !errors.Is(got, io.EOF) {
			p.Errorf("a long error came back as %.50q, of %d bytes", got, len(got.Error()))
		}
	})
}

func TestOneCallersCancellationDoesNotFailTheOthers(t *testing.T) {
	inBubbles(t, options{ErrorTTL: time.Hour}, func(p *pair) {
		var wg sync.WaitGroup
		for _, patience := range []time.Duration{500 * tick, 100 * tick} { // the loader's, and a waiter's
			wg.Go(func() {
				ctx, cancel := context.WithTimeout(p.Context(), patience)
				defer cancel()
				start := time.Now()
				if _, err := p.a.Load(ctx, "Jim", p.slow("7", nil)); !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != patience {
					p.Errorf("%v after %v", err, time.Since(start))
				}
			})
			synctest.Wait()
		}
		p.crowd(p.slow("8", nil), "8", nil, 1500*tick)
		p.wantLoads(2)
		wg.Wait()
	})
}

func TestAPanicIsItsCallersAlone(t *testing.T) {
	inBubbles(t, options{ErrorTTL: time.Hour}, func(p *pair) {
		recovered := make(chan any, 1)
		go func() {
			defer func() { recovered <- recover() }()
			_, _ = p.a.Load(p.Context(), "Jim", func(context.Context) (string, time.Duration, error) {
				time.Sleep(time.Second)
				panic("bug")
			})
		}()
		synctest.Wait()
		p.crowd(p.slow("8", nil), "8", nil, 2*time.Second)
		if got := <-recovered; got != "bug" {
			p.Errorf("recovered %v", got)
		}
	})
}

// writes are the calls that win over a load, with what they leave.
var writes = map[string]struct {
	do     func(*cache.Cache[string]) error
	leaves string
}{
	"Set":    {func(c *cache.Cache[string]) error { return c.Set("Jim", "new") }, "new"},
	"Delete": {func(c *cache.Cache[string]) error { return c.Delete("Jim") }, ""},
	"Clear":  {(*cache.Cache[string]).Clear, ""},
}

func TestWritesWinOverLoadsAndRefreshes(t *testing.T) {
	for name, write := range writes {
		for _, err := range []error{nil, errDown} {
			for _, refresh := range []bool{false, true} {
				t.Run(fmt.Sprint(name, " ", err, " ", refresh), func(t *testing.T) {
					inBubbles(t, options{TTL: time.Minute, Stale: time.Hour, ErrorTTL: time.Hour}, func(p *pair) {
						if refresh {
							must(p, p.a.Set("Jim", "older"))
							pass(time.Minute)
						}
						go func() { _, _ = p.a.Load(p.Context(), "Jim", p.slow("old", err)) }()
						p.wantLoads(1)
						must(p, write.do(p.b))
						pass(time.Second)
						if p.want(write.leaves); write.leaves == "" {
							p.load(p.b, p.slow("new", nil), "new", nil, time.Second)
						}
					})
				})
			}
		}
	}
}

func TestALoadAfterADeleteDoesNotJoinTheOneBefore(t *testing.T) {
	inBubbles(t, options{}, func(p *pair) {
		go p.load(p.a, p.slow("old", nil), "old", nil, time.Second)
		pass(500 * tick)
		must(p, p.b.Delete("Jim"))
		p.load(p.a, p.slow("new", nil), "new", nil, time.Second)
		p.want("new")
	})
}

func TestALoaderThatIsOvertakenReturnsTheNewerValue(t *testing.T) {
	inBubbles(t, options{}, func(p *pair) {
		time.AfterFunc(tick, func() { _ = p.b.Set("Jim", "new") })
		p.load(p.a, p.slow("old", nil), "new", nil, time.Second)
	})
}

func TestAValueThatDoesNotFitComesWithTheError(t *testing.T) {
	inBubbles(t, options{}, func(p *pair) {
		huge := strings.Repeat("x", 2<<20)
		p.load(p.a, p.slow(huge, nil), huge, dict.ErrNoMemory, time.Second)
		p.want("")
	})
}
