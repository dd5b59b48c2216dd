package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os/user"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/jobctl"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/shm"
)

type zoneJSON struct {
	Name     json.RawMessage `json:"name"`
	Path     json.RawMessage `json:"path"`
	Size     int64           `json:"size,omitempty"`
	Shards   int             `json:"shards,omitempty"`
	LRU      string          `json:"lru,omitempty"`
	Mode     string          `json:"mode"`
	UID      int             `json:"uid"`
	Mastered bool            `json:"mastered"`
	Error    string          `json:"error,omitempty"`
}

func (a *app) zones() *cobra.Command {
	return a.withJSON(a.command("zones", "List the zones", "shdict zones\nshdict zones --json | jq -r '.[].name'",
		func(*cobra.Command, []string) error {
			infos, err := a.list()
			if err != nil {
				return err
			}
			list := []zoneJSON{}
			rows := [][]string{{"NAME", "SIZE", "SHARDS", "LRU", "MODE", "OWNER", "MASTER"}}
			for _, info := range infos {
				z := zoneJSON{
					Name: jsonValue(dict.String(info.Name)), Path: jsonValue(dict.String(info.Path)),
					Mode: fmt.Sprintf("%04o", info.Mode.Perm()), UID: info.UID, Mastered: info.Mastered,
				}
				row := []string{textenc.Printable(info.Name)}
				if info.Err != nil {
					z.Error = textenc.Printable(info.Err.Error())
					row = append(row, z.Error)
				} else {
					z.Size, z.Shards, z.LRU = info.Size, info.Shards, config.LRUOf(info.LazyLRU, info.S3FIFO).String()
					master := "no"
					if info.Mastered {
						master = "yes"
					}
					row = append(row, units.ShortSize(z.Size), strconv.Itoa(z.Shards), z.LRU, z.Mode, userName(z.UID), master)
				}
				list, rows = append(list, z), append(rows, row)
			}
			switch {
			case a.json:
				return a.printJSON(list)
			case len(infos) == 0:
				a.warn("no zones in %s", segment.Dir(a.dir))
			default:
				table(a.out, "lrrllll", rows)
			}
			return nil
		}))
}

func userName(uid int) string {
	if u, err := user.LookupId(strconv.Itoa(uid)); err == nil {
		return u.Username
	}
	return strconv.Itoa(uid)
}

// A shardCount is a number, or "auto".
type shardCount struct {
	count
	auto bool
}

func (s *shardCount) Set(text string) error {
	if s.auto = text == "auto"; s.auto {
		return nil
	}
	return s.count.Set(text)
}

func (s *shardCount) option() shm.Option {
	if s.auto {
		return shm.AutoShards()
	}
	return shm.Shards(int(s.count))
}

// layout holds the settings that create and resize share.
type layout struct {
	shards shardCount
	lru    string
}

func (l *layout) addFlags(cmd *cobra.Command) {
	cmd.Flags().Var(&l.shards, "shards", "`number` of shards, a lock each, or auto")
	cmd.Flags().StringVar(&l.lru, "lru", l.lru, "eviction `mode`: exact, lazy or s3fifo")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("lru", cobra.FixedCompletions([]string{"exact", "lazy", "s3fifo"}, cobra.ShellCompDirectiveNoFileComp)))
}

func (l *layout) parse(sizeText string) (int64, []shm.Option, error) {
	n, err := config.ParseSize(sizeText)
	if err != nil {
		return 0, nil, err
	}
	lru, err := config.ParseLRU(l.lru)
	return n, append(lru.Options(), l.shards.option()), err
}

func (a *app) create() *cobra.Command {
	l := layout{shards: shardCount{count: 1}, lru: "exact"}
	var modeText string
	cmd := a.command("create NAME SIZE", "Create a zone",
		"shdict create dogs 10m\nshdict create cache 1g --shards auto --lru s3fifo --mode 0660",
		func(_ *cobra.Command, args []string) error {
			if a.owner != "" {
				return errors.New("create takes no --owner: a zone belongs to the user who creates it")
			}
			n, opts, err := l.parse(args[1])
			if err != nil {
				return err
			}
			mode, err := config.ParseMode(modeText)
			if err != nil {
				return err
			}
			common, err := a.options()
			if err != nil {
				return err
			}
			defer jobctl.Postpone()()
			z, err := shm.Create(args[0], n, append(append(common, opts...), shm.Mode(mode))...)
			switch {
			case errors.Is(err, fs.ErrExist):
				return fmt.Errorf("zone %q already exists in %s (resize changes it, and rm removes it)", args[0], segment.Dir(a.dir))
			case err != nil:
				return err
			}
			return z.Close()
		})
	l.addFlags(cmd)
	cmd.Flags().StringVar(&modeText, "mode", "0600", "permissions, in `octal`")
	return cmd
}

func (a *app) resize() *cobra.Command {
	var l layout
	cmd := a.command("resize ZONE SIZE", "Change a zone's size or settings, keeping its contents",
		"shdict resize dogs 20m\nshdict resize cache 1g --shards 16",
		func(cmd *cobra.Command, args []string) error {
			name := args[0]
			opts, err := a.options()
			if err != nil {
				return err
			}
			info, err := shm.Stat(name, opts...)
			if err != nil {
				return a.explain(name, err)
			}
			if info.Mastered {
				return fmt.Errorf("resize zone %q: %w (change its lua_shared_dict line and reload the master)", name, shm.ErrMastered)
			}
			if !cmd.Flags().Changed("shards") {
				l.shards.count = count(info.Shards)
			}
			if !cmd.Flags().Changed("lru") {
				l.lru = config.LRUOf(info.LazyLRU, info.S3FIFO).String()
			}
			n, settings, err := l.parse(args[1])
			if err != nil {
				return err
			}
			done := jobctl.Postpone()
			dropped, err := shm.Resize(name, n, append(opts, settings...)...)
			done()
			if err == nil && dropped > 0 {
				a.warn("resize %s: dropped %s that no longer fit, the coldest first", name, entries(dropped))
			}
			return err
		})
	l.addFlags(cmd)
	cmd.Long = cmd.Short + ".\nA setting that is not given stays as it is. A zone that shrinks keeps its\nwarmest entries. A master's zone is resized by reloading the master."
	return cmd
}

func (a *app) rm() *cobra.Command {
	return a.command("rm ZONE...", "Remove zones and their contents", "shdict rm dogs",
		func(_ *cobra.Command, names []string) error {
			opts, err := a.options()
			if err != nil {
				return err
			}
			// All are looked at first: "rm dogs Jim" is more likely meant for a key.
			for _, name := range names {
				if err := a.removable(name, opts); err != nil && len(names) > 1 {
					return fmt.Errorf("%w; nothing was removed (to delete keys, use del)", err)
				} else if err != nil {
					return err
				}
			}
			defer jobctl.Postpone()()
			for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
				if err := shm.Remove(name, opts...); err != nil {
					return a.explain(name, err)
				}
			}
			return nil
		})
}

// removable leaves other errors to shm.Remove, which takes a damaged zone too.
func (a *app) removable(name string, opts []shm.Option) error {
	if err := shm.ValidName(name); err != nil {
		return fmt.Errorf("remove zone %q: %w", name, err)
	}
	info, err := shm.Stat(name, opts...)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, fs.ErrPermission):
		return a.explain(name, err)
	case err == nil && info.Mastered:
		return fmt.Errorf("remove zone %q: %w (stop the master, or drop the zone from its config and reload)", name, shm.ErrMastered)
	}
	return nil
}

func (a *app) flush() *cobra.Command {
	var expired bool
	cmd := a.zoneCommand("flush ZONE", "Expire every entry, or free the expired ones",
		"shdict flush dogs\nshdict flush dogs --expired",
		func(c call) error {
			if !expired {
				return c.FlushAll()
			}
			n, err := c.FlushExpired(0)
			if err == nil {
				fmt.Fprintln(a.out, n)
			}
			return err
		})
	cmd.Flags().BoolVar(&expired, "expired", false, "free only the expired entries, and print how many")
	return cmd
}

func (a *app) check() *cobra.Command {
	return a.command("check ZONE", "Check every invariant of a zone, also one in use", "shdict check dogs",
		func(_ *cobra.Command, args []string) error {
			defer a.announceWait(args[0])()
			z, err := a.attach(args[0])
			if err == nil {
				defer z.Close()
				if err = z.Check(); err != nil {
					err = fmt.Errorf("zone %q: %w", args[0], err)
				}
			}
			switch {
			case errors.Is(err, dict.ErrCorrupt):
				return fmt.Errorf("%w: %w", errCheckFailed, err)
			case err == nil:
				fmt.Fprintf(a.out, "%s: ok\n", textenc.Printable(args[0]))
			}
			return err
		})
}
