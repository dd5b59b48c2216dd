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
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
)

func (a *app) get() *cobra.Command {
	var stale, remove bool
	cmd := a.zoneCommand("get ZONE KEY", "Print a value",
		"shdict get dogs Jim\nshdict get dogs photo > photo.jpg\nshdict get dogs Jim --stale --json",
		func(c call) error {
			get := c.Get
			if stale {
				get = c.GetStale
			} else if remove {
				get = c.GetAndDelete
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
			}{jsonValue(item.Value), item.Kind().String(), item.Flags, item.Stale})
		})
	cmd.Flags().BoolVar(&stale, "stale", false, "also print an expired value that is still there")
	cmd.Flags().BoolVar(&remove, "delete", false, "delete the key in the same step")
	cmd.MarkFlagsMutuallyExclusive("stale", "delete")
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
	if name != "add" {
		cmd.Flags().BoolVar(&w.keep, "keep", false, "keep the entry's expiry, flags and pin, unless given")
	}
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
	var prefix string
	cmd := a.zoneCommand("del ZONE [KEY...]", "Delete keys, whether or not they exist", "shdict del dogs Jim Rex\nshdict del dogs --prefix user:",
		func(c call) error {
			switch byPrefix := c.cmd.Flags().Changed("prefix"); {
			case byPrefix && len(c.args) > 0:
				return errors.New("give keys or --prefix, not both")
			case byPrefix:
				return a.deletePrefix(c, prefix)
			case len(c.args) == 0:
				return errors.New("KEY is missing (usage: shdict del ZONE KEY..., or with --prefix)")
			}
			var failed error
			for _, key := range c.args {
				if err := c.Delete(key); err != nil && failed == nil {
					failed = fmt.Errorf("key %s: %w", textenc.Excerpt(key), err)
				}
			}
			return failed
		})
	cmd.Flags().StringVar(&prefix, "prefix", "", "delete the keys that start with this `text`")
	return cmd
}

func (a *app) deletePrefix(c call, prefix string) error {
	if prefix == "" { // as an unset variable leaves it
		return errors.New("--prefix is empty (flush empties a zone)")
	}
	n, err := c.DeletePrefix(prefix)
	if err != nil {
		return fmt.Errorf("deleted %s, then: %w", entries(n), err)
	}
	a.noteStar(n, prefix)
	return a.show(strconv.Itoa(n), "\n")
}

func (a *app) noteStar(matches int, prefix string) {
	if matches == 0 && strings.HasSuffix(prefix, "*") {
		a.warn("no key starts with %q (a prefix is plain text, and needs no \"*\")", prefix)
	}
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
	return a.retime("expire", "Set a key's expiry from now; 0 for never", (*dict.Dict).Expire)
}

func (a *app) touch() *cobra.Command {
	return a.retime("touch", "Like expire, but never revive a key that has expired", (*dict.Dict).Touch)
}

func (a *app) retime(name, short string, set func(*dict.Dict, string, time.Duration) error) *cobra.Command {
	return a.zoneCommand(name+" ZONE KEY TIME", short, fmt.Sprintf("shdict %s dogs Jim 1.5\nshdict %[1]s dogs Jim 2h", name),
		func(c call) error {
			ttl, err := units.ParseTime(c.args[1])
			if err != nil {
				return err
			}
			return set(c.Dict, c.args[0], ttl)
		})
}
