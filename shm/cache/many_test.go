package cache_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
)

// A shelf is a table whose rows are the capitals of their keys, but for "gone".
type shelf struct {
	*pair
	err     error
	mu      sync.Mutex
	queries []string
}

func (s *shelf) query(_ context.Context, missing []string) (map[string]string, time.Duration, error) {
	s.mu.Lock()
	s.queries = append(s.queries, strings.Join(missing, " "))
	err := s.err
	s.mu.Unlock()
	time.Sleep(time.Second)
	rows := map[string]string{"unasked": "UNASKED"}
	for _, key := range missing {
		rows[key] = strings.ToUpper(key)
	}
	delete(rows, "gone")
	return rows, 0, err
}

func (s *shelf) page(c *cache.Cache[string], keys, want string, wantErr error, after time.Duration) {
	s.Helper()
	start := time.Now()
	got, err := c.LoadMany(s.Context(), strings.Fields(keys), s.query)
	if fmt.Sprint(got) != "map["+want+"]" || !errors.Is(err, wantErr) || time.Since(start) != after {
		s.Errorf("LoadMany of %s: %v, %v after %v; want %s, %v after %v", keys, got, err, time.Since(start), want, wantErr, after)
	}
}

func (s *shelf) wantQueries(want ...string) {
	s.Helper()
	if pass(time.Second); !slices.Equal(s.queries, want) {
		s.Errorf("queries: %q, want %q", s.queries, want)
	}
}

func withShelf(t *testing.T, fn func(*shelf)) {
	for _, timeout := range []time.Duration{0, time.Minute} {
		o := options{TTL: time.Minute, Stale: time.Hour, ErrorTTL: time.Minute, LoadTimeout: timeout, MaxLoads: 4}
		inBubbles(t, o, func(p *pair) { fn(&shelf{pair: p}) })
	}
}

func TestAPageCostsOneQueryForWhatIsMissing(t *testing.T) {
	withShelf(t, func(s *shelf) {
		must(s, s.b.Set("b", "set"))
		s.page(s.a, "a b c a gone", "a:A b:set c:C", nil, time.Second)
		s.page(s.b, "c gone a", "a:A c:C", nil, 0)
		s.page(s.b, "", "", nil, 0)
		s.wantQueries("a c gone")
		if _, err := s.b.Load(s.Context(), "gone", nil); !errors.Is(err, dict.ErrNotFound) {
			s.Errorf("Load: %v", err)
		}
		if _, err := s.a.LoadMany(s.Context(), []string{"d", ""}, s.query); !errors.Is(err, dict.ErrEmptyKey) {
			s.Errorf("an empty key: %v", err)
		}
		if got, want := s.a.Stats(), (cache.Stats{Hits: 1, Misses: 3, Loads: 1}); got != want {
			s.Errorf("%+v, want %+v", got, want)
		}
	})
}

func TestARowThatAPageMissedMatchesTheProgramsOwnSentinel(t *testing.T) {
	noRows := errors.New("no rows")
	inBubbles(t, options{ErrorTTL: time.Minute, NotFound: func(err error) bool { return errors.Is(err, noRows) }}, func(p *pair) {
		s := &shelf{pair: p}
		s.page(s.a, "gone", "", nil, time.Second)
		for _, c := range []*cache.Cache[string]{s.a, s.b} {
			if _, err := c.Load(s.Context(), "gone", nil); !errors.Is(err, noRows) || !errors.Is(err, dict.ErrNotFound) || errors.Is(err, errDown) {
				s.Errorf("Load: %v", err)
			}
		}
	})
}

func TestOverlappingPagesShareTheirKeys(t *testing.T) {
	withShelf(t, func(s *shelf) {
		go s.page(s.a, "a b gone", "a:A b:B", nil, time.Second)
		pass(tick)
		go s.page(s.b, "c b a gone", "a:A b:B c:C", nil, time.Second)
		pass(tick)
		s.page(s.a, "gone d c b", "b:B c:C d:D", nil, time.Second)
		s.wantQueries("a b gone", "c", "d")
	})
}

func TestAPageLoadsTheKeysOfACallerThatGaveUp(t *testing.T) {
	inBubbles(t, options{}, func(p *pair) {
		ctx, cancel := context.WithTimeout(p.Context(), 500*tick)
		defer cancel()
		go func() { _, _ = p.b.Load(ctx, "a", p.slow("never", nil)) }()
		p.wantLoads(1)
		s := &shelf{pair: p}
		s.page(p.a, "a b", "a:A b:B", nil, 2*time.Second)
		s.wantQueries("b", "a")
	})
}

func TestAWriteDuringTheQueryWinsForItsKeyAlone(t *testing.T) {
	withShelf(t, func(s *shelf) {
		time.AfterFunc(tick, func() { _ = errors.Join(s.b.Delete("a"), s.b.Set("b", "set")) })
		s.page(s.a, "a b c", "a:A b:set c:C", nil, time.Second)
		s.page(s.b, "a b c", "a:A b:set c:C", nil, time.Second)
		s.wantQueries("a b c", "a")
	})
}

func TestAFailedQueryLeavesThePagesOtherValues(t *testing.T) {
	withShelf(t, func(s *shelf) {
		must(s, s.a.Set("a", "set"))
		s.err = errDown
		s.page(s.a, "a b", "a:set", errDown, time.Second)
		s.err = nil
		s.page(s.b, "a b c", "a:set c:C", errDown, time.Second)
		s.wantQueries("b", "c")
	})
}

func TestAPagesStaleKeysShareOneRefresh(t *testing.T) {
	withShelf(t, func(s *shelf) {
		must(s, errors.Join(s.a.Set("a", "old"), s.a.Set("b", "old"), s.a.Set("gone", "old")))
		pass(time.Minute)
		s.page(s.a, "a b gone", "a:old b:old gone:old", nil, 0)
		pass(tick)
		s.page(s.b, "a b gone", "a:old b:old gone:old", nil, 0)
		s.wantQueries("a b gone")
		s.page(s.b, "a b gone", "a:A b:B", nil, 0)
	})
}
