package shmprom_test

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	shmprom "github.com/shdict/shdict/contrib/prometheus"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
)

func TestZoneStatisticsAreShownOnce(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		dogs := newDict()
		start := func() *shmprom.Shared {
			return join(t, d, defaults, shmprom.NewZoneCollector("dogs", dogs), shmprom.NewZoneCollector("app", d))
		}
		must(dogs.Set("Jim", dict.Number(8)))
		check(start().Close())
		a, b := start(), start()
		must(dogs.Set("Rex", dict.Number(9))) // b, the newest, has not published this when a is scraped
		for _, s := range []*shmprom.Shared{a, b} {
			for _, want := range []string{`shdict_writes_total{zone="dogs"} 2`, `shdict_entries{zone="dogs"} 2`, `shdict_up{zone="app"} 1`} {
				if text := scrape(s); !strings.Contains(text, want+"\n") {
					t.Errorf("no %s in\n%s", want, text)
				}
			}
		}
	})
}

func TestTheNetworksTrafficIsShownOnce(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		const name = "process_network_receive_bytes_total"
		check(join(t, d, defaults, counter(name, 100)).Close())
		join(t, d, defaults, counter(name, 102))
		wantSamples(t, join(t, d, defaults, counter(name, 101)), name+" 102")
	})
}

func TestCacheStatisticsAreAddedUp(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		open := func(name string) *cache.Cache[int] { return must(cache.New(d, name, cache.Options[int]{})) }
		start := func() *shmprom.Shared {
			users := open("users")
			for _, key := range []string{"jim", "jim", "jim", "jim", "broken"} {
				_, _ = users.Load(t.Context(), key, func(context.Context) (_ int, _ time.Duration, err error) {
					if key == "broken" {
						err = errors.New("down")
					}
					return 8, 0, err
				})
			}
			_, _ = users.Get("nobody")
			return join(t, d, defaults, shmprom.NewCacheCollector("users", users), shmprom.NewCacheCollector("idle", open("idle")))
		}
		check(start().Close())
		text := scrape(start())
		for _, want := range []string{
			`hits_total{cache="users"} 7`, `misses_total{cache="users"} 5`, `loads_total{cache="users"} 3`,
			`load_errors_total{cache="users"} 2`, `hits_total{cache="idle"} 0`, `loading{cache="users",worker="0"} 0`,
		} {
			if !strings.Contains(text, "shdict_cache_"+want+"\n") {
				t.Errorf("no %s in\n%s", want, text)
			}
		}
		if got, want := strings.Count(text, "# TYPE"), reflect.TypeFor[cache.Stats]().NumField(); got != want {
			t.Errorf("%d families for the %d fields of cache.Stats", got, want)
		}
		if err := prometheus.NewRegistry().Register(shmprom.NewCacheCollector("\xff", open("idle"))); err == nil {
			t.Error("a name that is not UTF-8 is registered")
		}
	})
}
