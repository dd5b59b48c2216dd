//go:build linux

package main

import (
	"encoding/json"
	"fmt"

	"github.com/shdict/shdict/internal/dev/nginxtest"
)

func init() { sections["fill"] = fillSection }

// fillConf fills a dict twice in init_by_lua, and keeps the ns of one set in each round.
const fillConf = `lua_shared_dict blocked 40m;
init_by_lua_block {
	%s
	local blocked, entries, times = ngx.shared.blocked, %d, {}
	for round = 1, 2 do
		ngx.update_time()
		local began = ngx.now()
		for i = 1, entries do assert(blocked:set("10.0." .. i, true)) end
		ngx.update_time()
		times[round] = math.max(ngx.now() - began, 0.001) * 1e9 / entries
	end
	package.loaded.report = ("[%%f, %%f, %%d]"):format(times[1], times[2], #blocked:get_keys(0))
}`

// fillSection loads a blocklist in nginx's master, which reaches a zone through a helper process.
func fillSection(b *bench) {
	entries, lines := b.scale(200_000), []string{"", `require("shdict").adopt()`}
	runs := alternate(b.fewRounds(), len(lines), func(i int) (report [3]float64) {
		b.undo.scope(func() {
			server := must(nginxtest.Start(nginxtest.Config{
				HTTP: fmt.Sprintf(fillConf, lines[i], entries), LuaPath: []string{luaModule()}, Env: []string{"SHDICT_DIR=" + b.dir},
				Server: `location / { content_by_lua_block { ngx.print(package.loaded.report) } }`,
			}))
			b.undo.push(func() { _ = server.Stop() }) // its results are in by then
			check(json.Unmarshal([]byte(must(server.Get("/"))), &report))
		})
		expect(int(report[2]) == entries, "the dict has %v of %d entries", report[2], entries)
		return report
	})
	t := newTable(1, count(entries)+" sets in `init_by_lua`", "native dict", "zone", "times as long")
	for round, name := range []string{"new keys, as at a start", "the same keys again, as at a reload"} {
		total := func(report [3]float64) float64 { return report[round] * float64(entries) }
		native, zone := each(runs[0], total), each(runs[1], total)
		t.add(name, duration(median(native)), duration(median(zone)), times(median(quotients(zone, native))))
	}
	b.show(t)
}
