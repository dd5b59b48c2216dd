package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/shm"
)

// A reading is one zone's line of top. Rates are per second, since the last one.
type reading struct {
	Zone        string `json:"zone"`
	Error       string `json:"error,omitempty"`
	*holderJSON        // nil unless the zone is busy
	*levels            // nil after an error
	*rates             // nil the first time that a zone is seen
}

type levels struct {
	Capacity int64   `json:"capacity"`
	Entries  int64   `json:"entries"`
	Fill     float64 `json:"fill"`
	LRU      string  `json:"lru"`
}

type rates struct {
	Hits      float64 `json:"hits_per_second"`
	Misses    float64 `json:"misses_per_second"`
	Writes    float64 `json:"writes_per_second"`
	Evictions float64 `json:"evictions_per_second"`
	Refused   float64 `json:"refused_per_second"`
	LockWaits float64 `json:"lock_waits_per_second"`
}

// A watchedZone is a zone that top keeps attached.
type watchedZone struct {
	zone *shm.Zone
	last dict.Stats
	at   time.Time
}

func (w *watchedZone) read(now time.Time, s dict.Stats) (*levels, *rates) {
	last, elapsed := w.last, now.Sub(w.at).Seconds()
	first := w.at.IsZero()
	w.last, w.at = s, now
	state := &levels{s.Capacity, s.Entries, float64(s.UsedBytes) / float64(max(1, s.Capacity-s.OverheadBytes)), lruName(s)}
	if first {
		return state, nil
	}
	rate := func(now, before uint64) float64 {
		if now < before { // a new zone has taken the name
			before = 0
		}
		return float64(now-before) / elapsed
	}
	return state, &rates{
		rate(s.Hits, last.Hits), rate(s.Misses, last.Misses), rate(s.Writes, last.Writes),
		rate(s.Evictions, last.Evictions), rate(s.Refused, last.Refused), rate(s.LockWaits, last.LockWaits),
	}
}

// A monitor follows the named zones, or with no names all that come and go.
type monitor struct {
	app     *app
	names   []string
	watches map[string]*watchedZone
}

func (m *monitor) sample() ([]reading, error) {
	names := m.names
	if len(names) == 0 {
		infos, err := m.app.list()
		if err != nil {
			return nil, err
		}
		for _, info := range infos {
			names = append(names, info.Name)
		}
	}
	m.keepOnly(names)
	readings := make([]reading, len(names))
	for i, name := range names {
		r := &readings[i]
		r.Zone = textenc.Printable(name)
		if err := m.read(name, r); err != nil {
			r.Error = textenc.Printable(strings.TrimPrefix(err.Error(), fmt.Sprintf("attach zone %q: ", name)))
			r.holderJSON = holder(err)
		}
	}
	return readings, nil
}

func (m *monitor) read(name string, r *reading) error {
	w := m.watches[name]
	if w == nil {
		z, err := m.app.attach(name)
		if err != nil {
			return err
		}
		w = &watchedZone{zone: z}
		m.watches[name] = w
	}
	s, err := w.zone.Stats()
	if err != nil && !errors.Is(err, dict.ErrBusy) {
		w.zone.Close()
		delete(m.watches, name)
	}
	if err != nil {
		return err
	}
	r.levels, r.rates = w.read(time.Now(), s)
	return nil
}

// keepOnly lets go of the other zones: a handle keeps a removed zone's memory.
func (m *monitor) keepOnly(names []string) {
	for name, w := range m.watches {
		if !slices.Contains(names, name) {
			w.zone.Close()
			delete(m.watches, name)
		}
	}
}

func (a *app) top() *cobra.Command {
	var intervalText string
	var readings count
	cmd := a.command("top [ZONE...]", "Watch every zone's rates, hit ratio, fill and lock waits",
		"shdict top\nshdict top dogs --interval 5 --count 1 --json",
		func(cmd *cobra.Command, names []string) error {
			interval, err := units.ParseTime(intervalText)
			if err != nil {
				return fmt.Errorf("--interval: %w", err)
			}
			if interval < 10*time.Millisecond {
				return errors.New("--interval: the least is 10ms")
			}
			a.timeout = cmp.Or(a.timeout, (busyAfter / 2).String())
			m := &monitor{a, slices.Compact(slices.Sorted(slices.Values(names))), map[string]*watchedZone{}}
			defer m.keepOnly(nil)
			for _, name := range m.names {
				z, err := a.attach(name)
				if err == nil {
					m.watches[name] = &watchedZone{zone: z}
				} else if !errors.Is(err, dict.ErrBusy) { // which its line will say
					return err
				}
			}
			if a.toTerminal && !a.json && readings == 0 {
				return a.topOnScreen(cmd.Context(), m, interval)
			}
			return a.topAsStream(m, interval, int(readings))
		})
	cmd.Flags().StringVar(&intervalText, "interval", "1", "`time` between readings: 0.5, 10s")
	cmd.Flags().Var(&readings, "count", "print this `number` of readings and stop")
	return a.withJSON(cmd)
}

func (a *app) topAsStream(m *monitor, interval time.Duration, limit int) error {
	if _, err := m.sample(); err != nil { // what the first rates are measured from
		return err
	}
	tick := time.Tick(interval)
	for n := 0; limit == 0 || n < limit; n++ {
		<-tick
		readings, err := m.sample()
		switch {
		case err != nil:
			return err
		case a.json:
			err = a.printJSON(readings)
		case n > 0:
			_, err = fmt.Fprint(a.out, "\n", topTable(readings, 1<<16))
		default:
			_, err = fmt.Fprint(a.out, topTable(readings, 1<<16))
		}
		if err = errors.Join(err, a.out.Flush()); err != nil {
			return err
		}
	}
	return nil
}

func (a *app) topOnScreen(ctx context.Context, m *monitor, interval time.Duration) error {
	s, err := openScreen(ctx, terminal(a.stdin), terminal(a.stdout))
	if err != nil {
		return err
	}
	defer s.close()
	tick := time.Tick(interval)
	for {
		readings, err := m.sample()
		if err != nil {
			return err
		}
		title := fmt.Sprintf("%s  %s in %s, rates per second, q quits\n\n", time.Now().Format(time.TimeOnly),
			counted(len(readings), "zone", "zones"), clip(textenc.Printable(segment.Dir(a.dir)), 30))
		if !s.show(func(width int) string { return title + topTable(readings, width) }, tick) {
			return nil
		}
	}
}

// topTable gives the zones' names what the figures leave of width.
func topTable(readings []reading, width int) string {
	align := "lrrrrrrrrrl"
	rows := [][]string{{"ZONE", "SIZE", "FILL", "ENTRIES", "READS", "HITS", "WRITES", "EVICT", "REFUSE", "WAITS", "LRU"}}
	for _, r := range readings {
		row := []string{r.Zone}
		if h := r.holderJSON; h != nil && h.PID != 0 && h.Resizing {
			r.Error = fmt.Sprintf("busy: process %d is resizing it", h.PID)
		} else if h != nil && h.PID != 0 {
			r.Error = fmt.Sprintf("busy: process %d has held it for %.1f s", h.PID, h.Held)
		}
		if r.levels == nil {
			rows = append(rows, append(row, r.Error))
			continue
		}
		row = append(row, units.ShortSize(r.Capacity), percent(r.Fill, 1), amount(float64(r.Entries)))
		if r.rates == nil {
			rows = append(rows, append(row, "-", "-", "-", "-", "-", "-", r.LRU))
			continue
		}
		reads := r.Hits + r.Misses
		rows = append(rows, append(row, amount(reads), percent(r.Hits, reads), amount(r.Writes), amount(r.Evictions), amount(r.Refused), amount(r.LockWaits), r.LRU))
	}
	widths := columnWidths(len(align), rows)
	gap, gaps, room := 2, len(align)-1, width
	for _, w := range widths[1:] {
		room -= w
	}
	if last := len(align) - 1; widths[0] > room-gaps { // names matter more than the last column
		align, gaps, room = align[:last], gaps-1, room+widths[last]
		for i, row := range rows {
			rows[i] = row[:min(len(row), last)]
		}
	}
	if widths[0] > room-gap*gaps {
		gap = 1
	}
	for _, row := range rows {
		row[0] = clipMiddle(row[0], max(8, room-gap*gaps))
	}
	var b strings.Builder
	spacedTable(&b, align, gap, rows)
	return b.String()
}
