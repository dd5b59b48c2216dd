package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/units"
)

func (a *app) get() *cobra.Command {
	var stale bool
	cmd := a.zoneCommand("get ZONE KEY", "Print a value",
		"shdict get dogs Jim\nshdict get dogs photo > photo.jpg\nshdict get dogs Jim --stale --json",
		func(c call) error {
			get := c.Get
			if stale {
				get = c.GetStale
			}
			item, err := get(c.args[0])
			switch {
			case errors.Is(err, dict.ErrIsList):
				return fmt.Errorf("%w (use lrange)", err)
			case err != nil:
				return err
			case !a.json:
				return a.show(item.String(), "")
			}
			return a.printJSON(struct {
				Value json.RawMessage `json:"value"`
				Type  string          `json:"type"`
				Flags uint32          `json:"flags"`
				Stale bool            `json:"stale"`
			}{exact(item.Value), item.Kind().String(), item.Flags, item.Stale})
		})
	cmd.Flags().BoolVar(&stale, "stale", false, "also print an expired value that is still there")
	return a.withJSON(cmd)
}

type (
	storeFunc     func(d *dict.Dict, key string, v dict.Value, opts ...dict.Option) (forcible bool, err error)
	safeStoreFunc func(d *dict.Dict, key string, v dict.Value, opts ...dict.Option) error
)

func (a *app) setters() []*cobra.Command {
	return []*cobra.Command{
		a.setter("set", "Store a value", (*dict.Dict).Set, (*dict.Dict).SafeSet),
		a.setter("add", "Store a value if the key is missing", (*dict.Dict).Add, (*dict.Dict).SafeAdd),
		a.setter("replace", "Store a value if the key exists", (*dict.Dict).Replace, nil),
	}
}

func (a *app) setter(name, short string, store storeFunc, safeStore safeStoreFunc) *cobra.Command {
	var w writeFlags
	var safe bool
	cmd := a.zoneCommand(name+" ZONE KEY [VALUE]", short,
		fmt.Sprintf("shdict %s dogs Jim 8\nshdict %[1]s dogs hits 0 --type number --ttl 60\nshdict %[1]s dogs photo < photo.jpg", name),
		func(c call) error {
			values, opts, err := a.toStore(c, &w)
			if err != nil {
				return err
			}
			if safe {
				return safeStore(c.Dict, c.args[0], values[0], opts...)
			}
			forcible, err := store(c.Dict, c.args[0], values[0], opts...)
			a.noteEviction(forcible)
			return err
		})
	w.addType(cmd, "string", "number", "boolean")
	w.addLifetime(cmd, "the entry")
	cmd.Flags().StringVar(&w.flags, "flags", "", "a 32-bit `number` to keep with the value")
	if safeStore != nil {
		cmd.Flags().BoolVar(&safe, "safe", false, "fail rather than evict a live entry")
	}
	return cmd
}

// noteEviction tells only a person: for a script, eviction is a cache at work.
func (a *app) noteEviction(forcible bool) {
	if forcible && terminal(a.stderr) != nil {
		a.warn("the zone is full; live entries were evicted to make room")
	}
}

func (a *app) del() *cobra.Command {
	return a.zoneCommand("del ZONE KEY...", "Delete keys, whether or not they exist", "shdict del dogs Jim Rex",
		func(c call) error {
			var failed error
			for _, key := range c.args {
				if err := c.Delete(key); err != nil && failed == nil {
					failed = fmt.Errorf("key %.80q: %w", key, err)
				}
			}
			return failed
		})
}

func (a *app) incr() *cobra.Command {
	var w writeFlags
	var initial string
	cmd := a.zoneCommand("incr ZONE KEY [DELTA]", "Add to a number (default 1) and print the sum",
		"shdict incr dogs hits --init 0 --ttl 60\nshdict incr dogs hits -2.5",
		func(c call) error {
			opts, err := w.options(c.cmd)
			if err != nil {
				return err
			}
			if c.cmd.Flags().Changed("init") {
				n, err := units.ParseNumber(initial)
				if err != nil {
					return fmt.Errorf("--init: %w", err)
				}
				opts = append(opts, dict.Init(n))
			} else if len(opts) > 0 {
				return errors.New("--ttl and --pinned apply to a new counter, and need --init")
			}
			delta := 1.0
			if len(c.args) > 1 {
				if delta, err = units.ParseNumber(c.args[1]); err != nil {
					return err
				}
			}
			n, forcible, err := c.Incr(c.args[0], delta, opts...)
			switch {
			case errors.Is(err, dict.ErrNotFound):
				return fmt.Errorf("%w (--init 0 creates it)", err)
			case errors.Is(err, dict.ErrNotNumber):
				return fmt.Errorf("%w (store it with --type number)", err)
			case err != nil:
				return err
			}
			a.noteEviction(forcible)
			return a.show(dict.Number(n).String(), "\n")
		})
	cmd.Flags().StringVar(&initial, "init", "", "start a missing key from this `number`")
	w.addLifetime(cmd, "a new counter")
	return cmd
}

// seconds has the zone's resolution, and says 0 only for "never".
func seconds(ttl time.Duration) float64 { return float64(ttl.Milliseconds()) / 1000 }

func (a *app) ttl() *cobra.Command {
	return a.zoneCommand("ttl ZONE KEY", "Print the seconds left: 0 for never, negative if expired", "shdict ttl dogs Jim",
		func(c call) error {
			ttl, err := c.TTL(c.args[0])
			if err != nil {
				return err
			}
			return a.show(strconv.FormatFloat(seconds(ttl), 'f', -1, 64), "\n")
		})
}

func (a *app) expire() *cobra.Command {
	return a.zoneCommand("expire ZONE KEY TIME", "Set a key's expiry from now; 0 for never",
		"shdict expire dogs Jim 1.5\nshdict expire dogs Jim 2h",
		func(c call) error {
			ttl, err := units.ParseTime(c.args[1])
			if err != nil {
				return err
			}
			return c.Expire(c.args[0], ttl)
		})
}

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
		"shdict keys dogs --prefix user: --max 20\nshdict keys dogs --json | jq 'max_by(.length)'",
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
			if n == 0 && strings.HasSuffix(prefix, "*") {
				a.warn("no key starts with %q (a prefix is plain text, and needs no \"*\")", prefix)
			}
			if a.json && n == 0 {
				fmt.Fprintln(a.out, "[]")
			} else if a.json {
				fmt.Fprintln(a.out, "]")
			}
			return nil
		})
	cmd.Flags().StringVar(&prefix, "prefix", "", "only keys that start with this `text`")
	cmd.Flags().Var(&limit, "max", "stop after this `number` of keys (default all)")
	cmd.Flags().BoolVar(&null, "null", false, "end each key with a zero byte, for xargs -0")
	a.withJSON(cmd).MarkFlagsMutuallyExclusive("json", "null")
	return cmd
}

func describe(e dict.Entry) keyJSON {
	k := keyJSON{exact(dict.String(e.Key)), e.Value.Kind().String(), e.Len, e.Flags, seconds(e.TTL), e.Pinned}
	if e.Value.Kind() == dict.KindString {
		k.Length = len(e.Value.String())
	}
	return k
}
