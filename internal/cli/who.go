package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/lock"
	"github.com/shdict/shdict/shm"
)

type whoJSON struct {
	Zone      string     `json:"zone"`
	Processes []*process `json:"processes"`
	// Abandoned has the shards whose lock is held by a process that has died.
	Abandoned []int `json:"abandoned_shards"`
}

// A process is what can be known of one that is attached. Unless it is visible, that
// is only what it has left in the zone.
type process struct {
	PID      int             `json:"pid"`
	OwnPID   int             `json:"own_pid,omitempty"` // if its namespace has another number for it
	Visible  bool            `json:"visible"`
	Command  json.RawMessage `json:"command"`
	Stopped  *bool           `json:"stopped"`
	Handles  int             `json:"handles"`
	Shards   []int           `json:"locked_shards"`
	Resizing bool            `json:"resizing"`

	command string
}

func (a *app) who() *cobra.Command {
	cmd := a.command("who ZONE", "List the attached processes, and the locks that they hold",
		"shdict who dogs\nshdict who dogs --json | jq '.processes[] | select(.stopped).pid'",
		func(cmd *cobra.Command, args []string) error {
			c, err := a.takeCensus(cmd.Context(), args[0])
			if err != nil {
				return a.explain(args[0], fmt.Errorf("who %s: %w", args[0], err))
			}
			w := newWhoJSON(textenc.Printable(args[0]), c)
			if a.json {
				return a.printJSON(w)
			}
			a.printWho(w)
			return nil
		})
	cmd.Long = cmd.Short + ".\nIt never waits for the zone. A process that runs holds a shard's lock for\n" +
		"microseconds. One that is stopped with a lock makes all others wait."
	return a.withJSON(cmd)
}

func (a *app) takeCensus(ctx context.Context, name string) (c segment.Census, err error) {
	owner, err := a.ownerID()
	if err = cmp.Or(err, shm.ValidName(name)); err != nil {
		return c, err
	}
	// A resize that ends at this very moment can spoil one reading.
	err = segment.Await(ctx, busyAfter, func() (err error) {
		c, err = segment.TakeCensus(segment.Place{Path: segment.Path(a.dir, name), Owner: owner}, shard.ReadHolder)
		return err
	})
	return c, err
}

func newWhoJSON(name string, c segment.Census) whoJSON {
	w := whoJSON{name, []*process{}, []int{}}
	byPID, byID := map[int]*process{}, map[lock.ID]*process{}
	for _, at := range c.Attachments {
		// Two invisible processes may have one number, so each handle gets a row.
		p := byPID[at.PID]
		if p == nil || at.PID == 0 {
			p = newProcess(at)
			byPID[at.PID], w.Processes = p, append(w.Processes, p)
		}
		byID[at.ID] = p
		p.Handles++
		p.Resizing = p.Resizing || at.ID == c.Resizer
	}
	for i, id := range c.Holders {
		if p := byID[id]; p != nil {
			p.Shards = append(p.Shards, i)
		} else if id != 0 {
			w.Abandoned = append(w.Abandoned, i)
		}
	}
	slices.SortStableFunc(w.Processes, func(a, b *process) int { return cmp.Compare(a.PID, b.PID) })
	return w
}

func newProcess(at segment.Attachment) *process {
	p := &process{PID: cmp.Or(at.PID, at.OwnPID), Visible: at.PID != 0, Shards: []int{}}
	if !p.Visible {
		return p
	}
	if at.OwnPID != at.PID {
		p.OwnPID = at.OwnPID
	}
	stat := proc.Read(p.PID)
	line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", p.PID)) // empty if it has just ended
	p.command = cmp.Or(strings.ReplaceAll(strings.TrimRight(string(line), "\x00 "), "\x00", " "), stat.Name)
	p.Command, p.Stopped = jsonValue(dict.String(p.command)), new(stat.Stopped())
	return p
}

func (a *app) printWho(w whoJSON) {
	fmt.Fprintf(a.out, "%s: %s attached\n", w.Zone, counted(len(w.Processes), "process", "processes"))
	var notes []string
	rows := [][]string{{"PID", "STATE", "HANDLES", "HOLDS", "COMMAND"}}
	for _, p := range w.Processes {
		pid, state, holds := strconv.Itoa(p.PID), "running", "-"
		if p.Resizing {
			holds = "resize"
		} else if len(p.Shards) > 0 {
			holds = shardList(p.Shards)
		}
		switch {
		case !p.Visible:
			if pid, state, p.command = pid+"?", "?", "?"; p.PID == 0 {
				pid = "?"
			}
		case *p.Stopped && holds != "-":
			notes = append(notes, fmt.Sprintf("Process %d is stopped and holds a lock: kill -CONT %[1]d lets it go on.", p.PID))
			fallthrough
		case *p.Stopped:
			state = "stopped"
		}
		if p.OwnPID != 0 {
			pid += fmt.Sprintf(" (%d)", p.OwnPID)
		}
		rows = append(rows, []string{pid, state, strconv.Itoa(p.Handles), holds, p.command})
	}
	if len(w.Processes) > 0 {
		fmt.Fprintln(a.out)
		a.report("rlrll", rows)
	}
	if len(w.Abandoned) > 0 {
		notes = append(notes, fmt.Sprintf("A process has died while it held %s. The next call takes the lock over.", shardList(w.Abandoned)))
	}
	if slices.ContainsFunc(w.Processes, func(p *process) bool { return p.OwnPID != 0 }) {
		notes = append(notes, "A pid in brackets is the one inside the process's own pid namespace.")
	}
	if slices.ContainsFunc(w.Processes, func(p *process) bool { return !p.Visible }) {
		notes = append(notes, `A "?" marks a handle in another pid namespace (a container), or another user's.`,
			"Its command and state cannot be known here, and its pid may be another's.", "Run this as root on the host to see them.")
	}
	if len(notes) > 0 {
		fmt.Fprintf(a.out, "\n%s\n", strings.Join(notes, "\n"))
	}
}

// shardList names up to three shards, and counts more.
func shardList(shards []int) string {
	switch text := strings.ReplaceAll(strings.Trim(fmt.Sprint(shards), "[]"), " ", ","); {
	case len(shards) == 1:
		return "shard " + text
	case len(shards) <= 3:
		return "shards " + text
	}
	return commas(len(shards)) + " shards"
}
