package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/internal/textenc"
)

// A meter keeps one line of progress on a terminal. With a nil file it shows nothing.
type meter struct {
	file *os.File
	last time.Time // zero: the line is clear
}

func (m *meter) show(text func() string) {
	if m.file != nil && time.Since(m.last) >= 100*time.Millisecond {
		m.last = time.Now()
		fmt.Fprint(m.file, "\r", text(), clearLine)
	}
}

func (m *meter) clear() {
	if !m.last.IsZero() {
		m.last = time.Time{}
		fmt.Fprint(m.file, "\r", clearLine)
	}
}

func (a *app) dump() *cobra.Command {
	var prefix string
	cmd := a.zoneCommand("dump ZONE", "Write the live entries as JSON Lines",
		"shdict dump dogs > dogs.jsonl\nshdict dump dogs --prefix user: | shdict load users",
		func(c call) error {
			var m meter
			if !a.toTerminal {
				m.file = terminal(a.stderr)
			}
			n, err := snapshot.Dump(a.stdout, c.Dict, prefix, func(n int) {
				m.show(func() string { return "dumping: " + entries(n) })
			})
			m.clear()
			if err == nil && m.file != nil {
				fmt.Fprintln(m.file, "dumped", entries(n))
			}
			return err
		})
	cmd.Flags().StringVar(&prefix, "prefix", "", "only keys that start with this `text`")
	return cmd
}

func (a *app) load() *cobra.Command {
	cmd := a.zoneCommand("load ZONE [FILE]", "Store the entries of a dump, or of a file written by hand",
		"shdict load dogs dogs.jsonl\n"+`echo '{"key":"Jim","value":8,"ttl":60}' | shdict load dogs`,
		func(c call) error {
			name, in := "standard input", a.stdin
			if len(c.args) > 0 && c.args[0] != "-" {
				f, err := os.Open(c.args[0])
				if err != nil {
					return err
				}
				defer f.Close()
				name, in = c.args[0], f
			} else {
				a.prompt("entries")
			}
			return a.loadFrom(c.cmd.Context(), name, in, c.Dict)
		})
	cmd.Long = cmd.Short + ".\nThe whole file is checked before anything is stored. An entry replaces its key.\n" +
		"No live entry is evicted: entries that do not fit are reported, with status 2."
	return cmd
}

func (a *app) loadFrom(ctx context.Context, name string, in io.Reader, d *dict.Dict) error {
	const named = 10
	m := meter{file: terminal(a.stderr)}
	ctx, release := interruptible(ctx)
	defer release()
	unfit, all, advice := 0, 0, ""
	report, err := snapshot.Load(ctx, name, untilDone(ctx, in), d, snapshot.Hooks{
		Progress: func(done, total int) {
			all = total
			m.show(func() string {
				if total == 0 {
					return "checking: " + entries(done)
				}
				return fmt.Sprintf("storing: %s %s of %s", bar(int64(done), int64(total-done), int64(total), 30), percent(done, total), entries(total))
			})
		},
		Unfit: func(line int, key string, cause error) {
			// An entry that is too large says so, and making room would not help it.
			why := strings.TrimPrefix(cause.Error(), dict.ErrNoMemory.Error())
			if why == "" {
				advice = " (make room, or use shdict resize, and load again)"
			}
			if unfit++; unfit <= named {
				m.clear()
				a.warn("%s:%d: no room for %s%s", name, line, textenc.Excerpt(key), why)
			}
		},
	})
	m.clear()
	summary := "stored " + entries(report.Stored)
	if report.Expired > 0 {
		summary += ", skipped " + commas(report.Expired) + " that had expired"
	}
	if report.Ahead >= time.Minute {
		a.warn("%s is dated %v in the future, so its expiries were moved back by as much", name, report.Ahead.Round(time.Minute))
	}
	if report.Endless > 0 {
		a.warn("%s will never expire, as the date is over 292 years away", entries(report.Endless))
	}
	switch {
	case err != nil && report.Stored == 0:
		return fmt.Errorf("%w; nothing was stored", err)
	case err != nil:
		return fmt.Errorf("%w; %s, and left %s of %s unloaded (it is safe to load again)", err, summary, commas(all-report.Stored-report.Expired), commas(all))
	case report.Unfit > 0:
		return fmt.Errorf("%s; %s did not fit%s", summary, commas(report.Unfit), cmp.Or(advice, " (use shdict resize, and load again)"))
	}
	fmt.Fprintln(a.stderr, summary)
	return nil
}
