package worker

import (
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/shdict/shdict/internal/handoff"
)

// Status is what the master has done since it started.
type Status struct {
	// Restarts counts the workers that died and were started again.
	Restarts uint64
	// Reload is the last reload, or else the start.
	Reload Outcome
	// Saves has the last save of each zone whose state file has had its first.
	// One that is skipped, because nothing has changed, counts as a success.
	Saves map[string]Outcome
}

// Outcome is when something ended, and whether it succeeded.
type Outcome struct {
	Time time.Time
	OK   bool
}

// Status returns the master's figures, which are the same in every worker and
// less than a second old. It fails until the master is ready.
func (w *Worker) Status() (Status, error) {
	var in handoff.Status
	text, err := os.ReadFile(w.statusFile)
	if err == nil {
		err = json.Unmarshal(text, &in)
	}
	if err != nil {
		return Status{}, fmt.Errorf("read the master's status: %w", err)
	}
	st := Status{Restarts: in.Restarts, Reload: Outcome(in.Reload), Saves: map[string]Outcome{}}
	for name, z := range in.Zones {
		if !z.Save.Time.IsZero() {
			st.Saves[name] = Outcome(z.Save)
		}
	}
	return st, nil
}
