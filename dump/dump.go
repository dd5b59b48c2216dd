// Package dump saves a zone's entries to a file and loads them again, for
// programs that have no shdict-master to do it. A zone is memory, so this is how
// its contents outlive a reboot or move to another host.
//
// The format is JSON Lines, the one of "shdict dump", "shdict load" and the
// master's state files, so each of those reads what this package writes:
//
//	{"format":"shdict","version":1,"saved":"2026-01-02T15:04:05.000Z"}
//	{"key":"Jim","value":8,"expires":"2026-01-02T16:00:00.000Z"}
//	{"end":true,"entries":1}
//
// Values, lists, flags, pins and expiries are kept. An expiry is a date, so the
// time that an entry spends in a file counts against its TTL.
//
// The zone stays in use throughout. Each entry is saved as it was at one moment,
// but the entries are not all from the same moment.
//
// Where several processes share the zone, let one of them load it, and let the
// others wait until it has: see the example for [Load].
package dump

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/snapshot"
)

// Report accounts for the entries of a file.
type Report struct {
	Stored  int
	Expired int // skipped, as their time had passed
	Unfit   int // skipped, as there was no room without evicting a live entry
}

// Save replaces the file at path with the live entries of d, and returns their
// number. It writes a temporary file in the same folder, syncs it and renames it.
// After an error, a kill or a power cut the file is therefore the previous one or
// the new one, whole. Several processes may save to one path at once.
//
// The file has mode 0600, and a checksum on each line.
func Save(path string, d *dict.Dict) (entries int, err error) {
	return snapshot.State{Path: path}.Save(context.Background(), d)
}

// Load stores the entries of the file at path, as [Read] does. If there is no
// such file, as at a program's first start, the error matches [io/fs.ErrNotExist].
// From a file that Save or a master wrote, the pinned entries get their room first.
//
// After any other error, think before you Save to the same path: the file may
// hold entries that the zone does not.
func Load(path string, d *dict.Dict) (Report, error) {
	if state := (snapshot.State{Path: path}); state.Header().HasSeed {
		return outcome(state.Restore(context.Background(), d))
	}
	f, err := os.Open(path)
	if err != nil {
		return Report{}, err
	}
	defer f.Close()
	return outcome(snapshot.Load(context.Background(), path, f, d, snapshot.Hooks{}))
}

// Write writes the live entries of d to w, as "shdict dump" does, and returns
// their number. The lines have no checksums, so they can be edited.
func Write(w io.Writer, d *dict.Dict) (entries int, err error) {
	return snapshot.Dump(w, d, "", nil)
}

// Read stores the entries of a dump, or of lines written by hand, each over
// whatever its key held. It checks all of the input first: if that is damaged or
// cut off, the error names the line and nothing is stored. Input that cannot be
// read twice is kept in a temporary file meanwhile.
//
// It evicts no live entry. If some entries do not fit, it stores the others and
// returns an error that matches [dict.ErrNoMemory]. That can also happen to a full
// zone of several shards and a new one of the same size, since each zone spreads
// keys over its shards in its own way.
func Read(r io.Reader, d *dict.Dict) (Report, error) {
	return outcome(snapshot.Load(context.Background(), "dump", r, d, snapshot.Hooks{}))
}

func outcome(r snapshot.Report, err error) (Report, error) {
	if err == nil && r.Unfit > 0 {
		err = fmt.Errorf("%w for %d of %d entries", dict.ErrNoMemory, r.Unfit, r.Stored+r.Unfit)
	}
	return Report{r.Stored, r.Expired, r.Unfit}, err
}
