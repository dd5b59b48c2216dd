package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/hotkeys"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/textenc"
	"github.com/shdict/shdict/internal/units"
)

const (
	// drainEvery gives up to 6,400 samples a second.
	drainEvery = 10 * time.Millisecond
	// longestSample bounds the memory of a tally.
	longestSample = time.Minute
)

type hotJSON struct {
	Zone    string  `json:"zone"`
	Seconds float64 `json:"seconds"`
	Calls   int64   `json:"calls"`
	Samples int     `json:"samples"`
	// Unseen is a lower bound on the calls that the zone counted and nobody sampled.
	Unseen int64    `json:"unseen_calls"`
	Keys   []hotKey `json:"keys"`

	busy error // why the zone's counters could not be read
}

type hotKey struct {
	Key       json.RawMessage `json:"key"` // null if it is not known
	Truncated bool            `json:"truncated,omitempty"`
	Missing   bool            `json:"missing"`
	Shard     int             `json:"shard"`
	Share     float64         `json:"share"`
	Rate      float64         `json:"calls_per_second"`
	Samples   int             `json:"samples"`

	text string
}

func (a *app) hot() *cobra.Command {
	var lengthText string
	top := count(10)
	cmd := a.zoneCommand("hot ZONE", "Sample the calls, and show the keys with the most",
		"shdict hot dogs\nshdict hot dogs --time 10 --top 50 --json",
		func(c call) error {
			length, err := units.ParseTime(lengthText)
			switch {
			case err != nil:
				return fmt.Errorf("--time: %w", err)
			case length < drainEvery || length > longestSample:
				return errors.New("--time: write 10ms to 1m")
			case top > maxTop:
				return fmt.Errorf("--top: the most is %d", maxTop)
			}
			m := meter{file: terminal(a.stderr)}
			m.show(func() string { return fmt.Sprint("sampling for ", handle.SamplingDelay+length) })
			report, err := sampleKeys(c.Dict, length, int(top))
			if m.clear(); err != nil {
				return err
			}
			if report.busy != nil {
				a.warn("hot %s: %v", c.Name(), explainBusy(report.busy))
			}
			if report.Zone = textenc.Printable(c.Name()); a.json {
				return a.printJSON(report)
			}
			a.printHot(report)
			return nil
		})
	cmd.PreRun = func(*cobra.Command, []string) { a.timeout = cmp.Or(a.timeout, busyAfter.String()) }
	cmd.Long = cmd.Short + ".\nReads and writes both count, also on keys that are missing. Sampling starts\n" +
		"after one second, when every attached process has noticed the request."
	cmd.Flags().StringVar(&lengthText, "time", "3", "`time` to sample for")
	cmd.Flags().Var(&top, "top", "show this `number` of keys")
	return a.withJSON(cmd)
}

// drainFor passes samples to add. Its last drain is after the time has passed.
func drainFor(h *handle.Handle, length time.Duration, add func(hotkeys.Sample)) error {
	for end := time.Now().Add(length); ; time.Sleep(drainEvery) {
		last := !time.Now().Before(end)
		s, err := h.DrainSamples()
		if err != nil {
			return err
		}
		if add(s); last {
			return nil
		}
	}
}

func sampleKeys(d *dict.Dict, length time.Duration, top int) (r hotJSON, err error) {
	h := (*handle.Handle)(d)
	// Counting from the start would favour the processes that notice first.
	var first hotkeys.Sample
	if err := drainFor(h, handle.SamplingDelay+10*drainEvery, func(s hotkeys.Sample) { first = s }); err != nil {
		return r, err
	}
	var tally hotkeys.Tally
	tally.Add(first)
	start := time.Now()
	before, beforeErr := d.Stats() // a shard that is stuck need not stop the sampling
	if err := drainFor(h, length, tally.Add); err != nil {
		return r, err
	}
	after, afterErr := d.Stats()
	if err := drainFor(h, 0, tally.Add); err != nil {
		return r, err
	}
	r = hotJSON{Seconds: seconds(time.Since(start).Round(time.Millisecond)), Calls: int64(tally.Calls + 0.5), Samples: tally.Samples, Keys: []hotKey{}}
	// One call may be both a read and a write, and Calls may be a few percent off.
	counted := max(int64(after.Hits+after.Misses-before.Hits-before.Misses), int64(after.Writes-before.Writes))
	if r.busy = cmp.Or(afterErr, beforeErr); r.busy == nil && counted > r.Calls+r.Calls/4+1 {
		r.Unseen = counted - r.Calls
	}
	shards, stuck := int(h.Layout().Shards), map[int]bool{}
	for _, k := range tally.Top(top) {
		key := hotKey{Shard: shard.Pick(k.Hash, shards), Share: k.Share, Rate: k.Share * tally.Calls / r.Seconds, Samples: k.Samples}
		var stored []string
		if !stuck[key.Shard] {
			stored, err = h.KeysOf(k.Hash)
			stuck[key.Shard] = err != nil
		}
		key.name(k.Name, stored, !stuck[key.Shard])
		r.Keys = append(r.Keys, key)
	}
	return r, nil
}

// name picks the key from those that are stored under its hash, if that is known.
// What a caller has said goes first, since another key may have the same hash.
func (k *hotKey) name(said hotkeys.Name, stored []string, known bool) {
	text, whole := said.Key()
	i := slices.IndexFunc(stored, func(key string) bool {
		return text == "" || key == text || !whole && strings.HasPrefix(key, text)
	})
	if i >= 0 {
		text, whole = stored[i], true
	}
	if k.text, k.Truncated, k.Missing = text, !whole, known && i < 0; text != "" {
		k.Key = jsonValue(dict.String(text))
	}
}

func (a *app) printHot(r hotJSON) {
	fmt.Fprintf(a.out, "%s: %s in %.1f s, %s\n", r.Zone, counted(r.Calls, "call", "calls"), r.Seconds, counted(r.Samples, "sample", "samples"))
	rows := [][]string{{"SHARE", "CALLS/S", "SHARD", "STATE", "KEY"}}
	for _, k := range r.Keys {
		share, state := fmt.Sprintf("%.1f%%", 100*k.Share), "-"
		if k.Share < 0.001 {
			share = "<0.1%"
		}
		if k.Missing {
			state = "missing"
		}
		if k.Truncated {
			k.text += "~"
		}
		rows = append(rows, []string{share, amount(k.Rate), strconv.Itoa(k.Shard), state, cmp.Or(k.text, "(unknown)")})
	}
	if len(r.Keys) > 0 {
		fmt.Fprintln(a.out)
		a.report("rrrll", rows)
		if r.Keys[0].Samples < 10 && r.Calls > 2*int64(r.Samples) {
			fmt.Fprintln(a.out, "No key stands out: these were picked only a few times each, by chance.")
		}
	}
	if r.Unseen > 0 {
		fmt.Fprintf(a.out, "At least %s not sampled.\nPrograms built with v0.2 or older take no samples.\n", counted(r.Unseen, "more call was", "more calls were"))
	}
}
