//go:build linux && slow

package compat

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"
)

// sample has every kind of key, value and attribute that a dump can hold.
func sample() string {
	lines := []string{
		`{"key":"text","value":"Rex é\n","flags":4294967295}`,
		`{"key":"empty","value":""}`,
		`{"key":"number","value":0.1,"pinned":true}`,
		`{"key":"infinite","value":{"number":"-Infinity"}}`,
		`{"key":"boolean","value":false}`,
		`{"key":"list","value":["park",2.5],"pinned":true}`,
		`{"key":{"base64":"AP8="},"value":{"base64":"/wA="}}`,
		`{"key":"session","value":"abc","expires":"2100-01-02T16:00:00.000Z"}`,
		fmt.Sprintf(`{"key":%q,"value":%q}`, strings.Repeat("k", 5000), strings.Repeat("v", 70000)),
	}
	for i := range 500 {
		lines = append(lines, fmt.Sprintf(`{"key":"key%d","value":%d}`, i, i))
	}
	return strings.Join(lines, "\n")
}

type entry struct {
	Key, Value json.RawMessage
	Flags      uint32
	Pinned     bool
	Expires    time.Time
}

// entries reads a dump. An expiry may move by milliseconds on its way through a zone.
func (s *site) entries(dump string) map[string]entry {
	all := map[string]entry{}
	for line := range strings.Lines(dump) {
		var e entry
		if must(s.T, json.Unmarshal([]byte(line), &e)); e.Key != nil {
			e.Expires = e.Expires.Round(time.Minute).UTC()
			all[string(e.Key)] = e
		}
	}
	return all
}

// wantSample checks that the zone holds the sample and nothing else, as v sees it.
func (s *site) wantSample(v version) {
	s.Helper()
	got, want := s.entries(s.shdict(v, "dump", zone)), s.entries(sample())
	if len(got) != len(want) {
		s.Errorf("%s dumps %d entries, want %d", v.name, len(got), len(want))
	}
	for key, e := range want {
		if g := got[key]; !reflect.DeepEqual(g, e) {
			s.Fatalf("%s dumps %.40s as %.80s, flags %d, pinned %t, expiry %v", v.name, key, g.Value, g.Flags, g.Pinned, g.Expires)
		}
	}
}

func TestEachVersionLoadsTheOthersDump(t *testing.T) {
	onEveryZone(t, func(s *site, a, b version) {
		s.shdict(a, "load", zone, s.write("sample", sample()))
		s.wantSample(b)
		dump := s.write("dump", s.shdict(a, "dump", zone))
		s.shdict(b, "rm", zone)
		s.shdict(b, "create", zone, "1m")
		s.shdict(b, "load", zone, dump)
		s.wantSample(a)
	})
}

func TestEachMasterRestoresTheOthersStateFile(t *testing.T) {
	bothWays(t, func(t *testing.T, a, b version) {
		s := newSite(t)
		const conf = "lua_shared_dict dogs 1m shards=2 state=dogs.jsonl;"
		m := s.startMaster(a, conf)
		s.shdict(a, "load", zone, s.write("sample", sample()))
		for _, v := range []version{b, a} {
			m.stop(syscall.SIGQUIT)
			if left := s.shdict(v, "zones", "--json"); strings.Contains(left, zone) {
				t.Fatalf("the zone outlived its master: %s", left)
			}
			m = s.startMaster(v, conf)
			s.wantSample(v)
		}
		m.stop(syscall.SIGQUIT)
	})
}
