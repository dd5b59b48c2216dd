package cli

import (
	"encoding/json"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
)

type keyJSON struct {
	Key    json.RawMessage `json:"key"`
	Type   string          `json:"type"`
	Length int             `json:"length"`
	Flags  uint32          `json:"flags"`
	TTL    float64         `json:"ttl"`
	Pinned bool            `json:"pinned"`
}

func (a *app) keys() *cobra.Command {
	var prefix string
	var limit count
	var null bool
	cmd := a.zoneCommand("keys ZONE", "List the live keys, in any order",
		"shdict keys dogs --prefix user: --max 20\nshdict keys dogs --json | jq -r '.[] | select(.pinned).key'",
		func(c call) error {
			end := "\n"
			if null {
				end = "\x00"
			}
			// The array is written as the scan goes, so memory stays constant.
			n, before := count(0), "["
			for e, err := range c.Scan(prefix) {
				if err != nil {
					return err
				}
				if a.json {
					fmt.Fprint(a.out, before)
					before, err = ",", a.printJSON(describe(e))
				} else {
					err = a.show(e.Key, end)
				}
				if err != nil {
					return err
				}
				if n++; n == limit {
					break
				}
			}
			a.noteStar(int(n), prefix)
			if a.json && n == 0 {
				fmt.Fprintln(a.out, "[]")
			} else if a.json {
				fmt.Fprintln(a.out, "]")
			}
			return nil
		})
	cmd.Long = cmd.Short + ".\nTo find the largest keys, use shdict du."
	cmd.Flags().StringVar(&prefix, "prefix", "", "only keys that start with this `text`")
	cmd.Flags().Var(&limit, "max", "stop after this `number` of keys (default all)")
	cmd.Flags().BoolVar(&null, "null", false, "end each key with a zero byte, for xargs -0")
	a.withJSON(cmd).MarkFlagsMutuallyExclusive("json", "null")
	return cmd
}

func describe(e dict.Entry) keyJSON {
	k := keyJSON{jsonValue(dict.String(e.Key)), e.Value.Kind().String(), e.Len, e.Flags, seconds(e.TTL), e.Pinned}
	if e.Value.Kind() == dict.KindString {
		k.Length = len(e.Value.String())
	}
	return k
}
