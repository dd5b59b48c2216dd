package config

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/dev/nginxtest"
)

// A zone follows each Lua body, so a brace that is counted wrongly loses one.
// No request reaches the upstreams, and nginx never compiles their bodies.
func TestZonesAreThoseOfARunningNginx(t *testing.T) {
	var http strings.Builder
	for i, body := range luaCases {
		fmt.Fprintf(&http, "upstream u%d { server unix:unused; balancer_by_lua_block { %s } }\nlua_shared_dict z%[1]d %[3]dK;\n", i, body, 64+i)
	}
	s := nginxtest.Run(t, nginxtest.Config{
		HTTP:  http.String() + `lua_shared_dict 'it\'s' 65536; lua_shared_dict a#b 1M; include *.zones;`,
		Files: map[string]string{"a.zones": "lua_shared_dict\r\n\t\"a b\" 2m; # lua_shared_dict c 1m;", ".b.zones": dogs},
		Server: `location = /zones { content_by_lua_block {
			for name, zone in pairs(ngx.shared) do ngx.say(name, "=", zone:capacity()) end
		} }`,
	})
	reply, err := s.Get("/zones")
	must(t, err)
	var ours []string
	for _, z := range load(t, filepath.Join(s.Dir, "nginx.conf")).Zones {
		ours = append(ours, fmt.Sprintf("%s=%d\n", z.Name, z.Size))
	}
	slices.Sort(ours)
	equal(t, "zones", ours, slices.Sorted(strings.Lines(reply)))
	equal(t, "count", len(ours), len(luaCases)+3)
}
