package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/du"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
)

// maxTop bounds the memory of a report, in which each key may have 64 KiB.
const maxTop = 1000

type duJSON struct {
	Zone     string `json:"zone"`
	Capacity int64  `json:"capacity"`
	du.Sum
	Prefixes  []prefixJSON   `json:"prefixes"`
	Other     du.Sum         `json:"other"`
	Threshold int64          `json:"threshold"`
	Largest   []largeKeyJSON `json:"largest_keys"`
}

type prefixJSON struct {
	Prefix json.RawMessage `json:"prefix"`
	du.Sum
}

type largeKeyJSON struct {
	Key     json.RawMessage `json:"key"`
	Type    string          `json:"type"`
	Bytes   int64           `json:"bytes"`
	Length  int             `json:"length"`
	Pinned  bool            `json:"pinned"`
	Expired bool            `json:"expired"`
}

var kindNames = [...]dict.Kind{shard.KindString: dict.KindString, shard.KindNumber: dict.KindNumber, shard.KindBool: dict.KindBool, shard.KindList: dict.KindList}

func (a *app) du() *cobra.Command {
	var q du.Query
	depth, rows, keys := count(1), count(20), count(10)
	cmd := a.zoneCommand("du ZONE", "Show memory by key prefix, and the largest keys",
		"shdict du dogs\nshdict du dogs --depth 2 --top 50\nshdict du dogs --prefix cache:users: --json",
		func(c call) error {
			if rows > du.MaxPrefixes || keys > maxTop {
				return fmt.Errorf("the most is %d for --top, and %d for --keys", du.MaxPrefixes, maxTop)
			}
			q.Depth, q.Rows, q.Keys = int(depth), int(rows), int(keys)
			m := meter{file: terminal(a.stderr)}
			r, err := q.Run(func(prefix string, fn func(shard.Usage)) error {
				defer m.clear()
				n := 0
				return (*handle.Handle)(c.Dict).ScanUsage(prefix, func(u shard.Usage) {
					if n++; n%100_000 == 0 {
						m.show(func() string { return "counting: " + entries(n) })
					}
					fn(u)
				})
			})
			if err != nil {
				return err
			}
			a.noteStar(int(r.Total.Entries), q.Under)
			name := textenc.Printable(c.Name())
			if a.json {
				return a.printJSON(newDuJSON(name, c.Capacity(), r))
			}
			a.printDu(name, c.Capacity(), q, r)
			return nil
		})
	cmd.Long = cmd.Short + ".\nBytes are real memory, with keys and headers. A typed cache, a limiter, a table\n" +
		"and a topic are one row each; --prefix looks inside one. Nothing is changed,\nnot even the order of eviction."
	cmd.Flags().Var(&depth, "depth", "`number` of parts in a prefix")
	cmd.Flags().StringVar(&q.Separators, "separators", ":/", "`characters` that end a part")
	cmd.Flags().StringVar(&q.Under, "prefix", "", "only keys that start with this `text`")
	cmd.Flags().Var(&rows, "top", "show this `number` of prefixes")
	cmd.Flags().Var(&keys, "keys", "show this `number` of large keys")
	return a.withJSON(cmd)
}

func newDuJSON(name string, capacity int64, r du.Report) duJSON {
	out := duJSON{name, capacity, r.Total, []prefixJSON{}, r.Other, r.Threshold, []largeKeyJSON{}}
	for _, row := range r.Rows {
		out.Prefixes = append(out.Prefixes, prefixJSON{jsonValue(dict.String(row.Prefix)), row.Sum})
	}
	for _, k := range r.Keys {
		out.Largest = append(out.Largest, largeKeyJSON{jsonValue(dict.String(k.Key)), kindNames[k.Kind].String(), k.Bytes, k.Length, k.Pinned, k.Expired})
	}
	return out
}

func (a *app) printDu(name string, capacity int64, q du.Query, r du.Report) {
	fmt.Fprintf(a.out, "%s: %s in %s of %s\n", name, entries(r.Total.Entries), units.ShortSize(r.Total.Bytes), units.ShortSize(capacity))
	if r.Total.Entries == 0 {
		return
	}
	sizeOrDash := func(n int64) string {
		if n == 0 {
			return "-"
		}
		return units.ShortSize(n)
	}
	rows := [][]string{{"BYTES", "SHARE", "ENTRIES", "PINNED", "EXPIRED", "PREFIX"}}
	add := func(label string, s du.Sum) {
		rows = append(rows, []string{units.ShortSize(s.Bytes), percent(s.Bytes, r.Total.Bytes), commas(s.Entries), sizeOrDash(s.PinnedBytes), sizeOrDash(s.ExpiredBytes), label})
	}
	for _, row := range r.Rows {
		add(cmp.Or(row.Prefix, "(no prefix)"), row.Sum)
	}
	if r.Other.Entries > 0 {
		add("(all others)", r.Other)
	}
	fmt.Fprintln(a.out)
	a.report("rrrrrl", rows)
	if r.Threshold > 0 {
		fmt.Fprintf(a.out, "There are over %s prefixes, so one of up to %s may have no row.\n", commas(du.MaxPrefixes), units.Size(r.Threshold))
	} else if len(r.Rows) > 0 && r.Rows[0].Prefix == "" && r.Rows[0].Entries > int64(len(r.Keys)) && q.Depth > 0 {
		fmt.Fprintln(a.out, `To split keys at other characters, add a flag such as --separators "_-."`)
	}
	if len(r.Keys) == 0 {
		return
	}
	rows = [][]string{{"BYTES", "TYPE", "LARGEST KEYS"}}
	for _, k := range r.Keys {
		what := []string{kindNames[k.Kind].String()}
		if k.Kind == shard.KindList {
			what[0] += " of " + commas(k.Length)
		}
		if k.Pinned {
			what = append(what, "pinned")
		}
		if k.Expired {
			what = append(what, "expired")
		}
		rows = append(rows, []string{units.ShortSize(k.Bytes), strings.Join(what, ", "), k.Key})
	}
	fmt.Fprintln(a.out)
	a.report("rll", rows)
}
