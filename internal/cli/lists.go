package cli

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/snapshot"
)

func (a *app) lists() []*cobra.Command {
	return []*cobra.Command{
		a.push("lpush", "head", (*dict.Dict).LPush),
		a.push("rpush", "tail", (*dict.Dict).RPush),
		a.pop("lpop", "first", (*dict.Dict).LPop, (*dict.Dict).BLPop),
		a.pop("rpop", "last", (*dict.Dict).RPop, (*dict.Dict).BRPop),
		a.llen(),
		a.lrange(),
	}
}

func (a *app) push(name, side string, push func(*dict.Dict, string, dict.Value, ...dict.Option) (int, error)) *cobra.Command {
	var w writeFlags
	cmd := a.zoneCommand(name+" ZONE KEY [VALUE...]", "Add values at a list's "+side+" and print its length",
		fmt.Sprintf("shdict %s dogs walks Jim Rex\nshdict %[1]s dogs jobs < job.json", name),
		func(c call) error {
			values, opts, err := a.toStore(c, &w)
			if err != nil {
				return err
			}
			var length int
			for i, v := range values {
				if length, err = push(c.Dict, c.args[0], v, opts...); err != nil {
					if errors.Is(err, dict.ErrNoMemory) {
						err = fmt.Errorf("%w (a push never evicts, and a list must fit in one shard)", err)
					}
					if i > 0 {
						return fmt.Errorf("pushed %d of %d values, then: %w", i, len(values), err)
					}
					return err
				}
			}
			return a.show(strconv.Itoa(length), "\n")
		})
	w.addType(cmd, "string", "number")
	w.addLifetime(cmd, "a new list")
	return cmd
}

func (a *app) pop(name, which string, pop func(*dict.Dict, string) (dict.Value, error),
	waitAndPop func(*dict.Dict, context.Context, string) (dict.Value, error),
) *cobra.Command {
	var wait string
	take := func(c call) (v dict.Value, err error) {
		if !c.cmd.Flags().Changed("wait") {
			return pop(c.Dict, c.args[0])
		}
		err = waitUpTo(c.cmd.Context(), wait, dict.ErrNotFound, func(ctx context.Context) (err error) {
			v, err = waitAndPop(c.Dict, ctx, c.args[0])
			return err
		})
		return v, err
	}
	cmd := a.zoneCommand(name+" ZONE KEY", "Remove and print a list's "+which+" value",
		fmt.Sprintf("shdict %s dogs walks\nshdict %[1]s dogs jobs --wait 30s", name),
		func(c call) error {
			v, err := take(c)
			if err != nil {
				return err
			}
			return a.show(v.String(), "")
		})
	cmd.Flags().StringVar(&wait, "wait", "", "wait up to this `time` for a value; 0 for no limit")
	return cmd
}

func (a *app) llen() *cobra.Command {
	return a.zoneCommand("llen ZONE KEY", "Print a list's length; 0 if it is missing", "shdict llen dogs walks",
		func(c call) error {
			n, err := c.LLen(c.args[0])
			if err != nil {
				return err
			}
			return a.show(strconv.Itoa(n), "\n")
		})
}

func (a *app) lrange() *cobra.Command {
	return a.withJSON(a.zoneCommand("lrange ZONE KEY [START] [STOP]", "Print a list's values, or those from START to STOP",
		"shdict lrange dogs walks\nshdict lrange dogs walks -10 -1 --json",
		func(c call) (err error) {
			bounds := []int{0, -1}
			for i, arg := range c.args[1:] {
				if bounds[i], err = strconv.Atoi(arg); err != nil {
					return fmt.Errorf("%q is not an index (0 is the first value, -1 the last)", arg)
				}
			}
			values, err := c.LRange(c.args[0], bounds[0], bounds[1])
			if err != nil {
				return err
			}
			if a.json {
				_, err := a.out.Write(append(snapshot.ListJSON(values), '\n'))
				return err
			}
			for _, v := range values {
				if err := a.show(v.String(), "\n"); err != nil {
					return err
				}
			}
			return nil
		}))
}
