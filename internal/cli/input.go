package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
)

// waitUpTo gives wait the time that --wait names, and returns late if that passes.
func waitUpTo(ctx context.Context, flag string, late error, wait func(context.Context) error) error {
	limit, err := units.ParseTime(flag)
	if err != nil {
		return fmt.Errorf("--wait: %w", err)
	}
	if limit > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, limit)
		defer cancel()
	}
	if err = wait(ctx); errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%w after %v", late, limit)
	}
	return err
}

// writeFlags are the flags of the commands that store something.
type writeFlags struct {
	kind, ttl, flags string
	pinned, keep     bool
	kinds            []string // that --type takes
}

func (w *writeFlags) addType(cmd *cobra.Command, kinds ...string) {
	w.kinds = kinds
	cmd.Flags().StringVar(&w.kind, "type", "string", "`kind` of value: "+strings.Join(kinds, ", "))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("type", cobra.FixedCompletions(kinds, cobra.ShellCompDirectiveNoFileComp)))
}

func (w *writeFlags) addLifetime(cmd *cobra.Command, what string) {
	cmd.Flags().StringVar(&w.ttl, "ttl", "", "expire "+what+" after this `time`: 1.5, 250ms, 2h")
	cmd.Flags().BoolVar(&w.pinned, "pinned", false, "never evict "+what)
}

func (w *writeFlags) options(cmd *cobra.Command) ([]dict.Option, error) {
	var opts []dict.Option
	if cmd.Flags().Changed("ttl") {
		d, err := units.ParseTime(w.ttl)
		if err != nil {
			return nil, fmt.Errorf("--ttl: %w", err)
		}
		opts = append(opts, dict.TTL(d))
	}
	if cmd.Flags().Changed("flags") {
		n, err := strconv.ParseUint(w.flags, 10, 32)
		if err != nil {
			return nil, fmt.Errorf("--flags: %q is not a whole number from 0 to 4294967295", w.flags)
		}
		opts = append(opts, dict.Flags(uint32(n)))
	}
	if w.pinned {
		opts = append(opts, dict.Pinned())
	} else if w.keep && cmd.Flags().Changed("pinned") {
		return nil, errors.New("--keep keeps the pin, and cannot go with --pinned=false")
	}
	if w.keep {
		opts = append(opts, dict.Keep())
	}
	return opts, nil
}

// toStore checks the flags before it waits for standard input.
func (a *app) toStore(c call, w *writeFlags) ([]dict.Value, []dict.Option, error) {
	opts, err := w.options(c.cmd)
	if err != nil {
		return nil, nil, err
	}
	values, err := a.values(c, w)
	return values, opts, err
}

// values returns the arguments after the key, as the kind that --type names.
// With none, or only a "-" that does not follow "--", it reads standard input.
func (a *app) values(c call, w *writeFlags) ([]dict.Value, error) {
	kind := w.kind
	if !slices.Contains(w.kinds, kind) {
		return nil, fmt.Errorf("--type: %q is not one of %s", kind, strings.Join(w.kinds, ", "))
	}
	texts := c.args[1:]
	if len(texts) == 0 || len(texts) == 1 && texts[0] == "-" && c.cmd.ArgsLenAtDash() < 0 {
		text, err := a.readValue(min(c.Capacity(), dict.MaxValueLen))
		if err != nil {
			return nil, err
		}
		texts = []string{text}
	}
	values := make([]dict.Value, len(texts))
	for i, text := range texts {
		switch trimmed := strings.TrimSpace(text); {
		case kind == "string":
			values[i] = dict.String(text)
		case kind == "number":
			f, err := units.ParseNumber(trimmed)
			if err != nil {
				return nil, err
			}
			values[i] = dict.Number(f)
		case trimmed == "true" || trimmed == "false":
			values[i] = dict.Bool(trimmed == "true")
		default:
			return nil, fmt.Errorf("%s is not true or false", textenc.Excerpt(text))
		}
	}
	return values, nil
}

func (a *app) readValue(limit int64) (string, error) {
	a.prompt("the value")
	var text strings.Builder
	n, err := io.Copy(&text, io.LimitReader(a.stdin, limit+1))
	if err == nil && n > limit {
		err = fmt.Errorf("%w: the value on standard input is larger than %s", dict.ErrNoMemory, units.ShortSize(limit))
	}
	return text.String(), err
}

// prompt keeps a forgotten argument from looking like a hang.
func (a *app) prompt(what string) {
	if terminal(a.stdin) != nil {
		a.warn("reading %s from the terminal; end with Ctrl-D", what)
	}
}
