package snapshot

import (
	"context"
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/announce"
)

// Report accounts for every entry of a file.
type Report struct {
	Stored  int
	Expired int // their time had passed
	Unfit   int // there was no room without evicting a live entry

	// Endless counts the stored entries whose expiry is too far off for a
	// time.Duration, such as the year 9999. They never expire.
	Endless int
	// Ahead is how far the file is dated in the future, if it has expiries. They
	// were moved back by as much, so that no TTL is longer than at the save.
	Ahead time.Duration
}

// Hooks let a caller follow Load. Either may be nil.
type Hooks struct {
	// Progress is called after each entry; total is 0 until the file is checked.
	Progress func(done, total int)
	// Unfit is called for each entry that found no room; cause wraps dict.ErrNoMemory.
	Unfit func(line int, key string, cause error)
}

// Load checks a dump, or a file written by hand, and only then stores its
// entries, each over whatever its key held. It evicts no live entry. The name
// is for errors, which start with NAME:LINE.
//
// Input that cannot be read twice, such as a pipe, is copied to a temporary file
// as it is checked. When ctx ends, Load stops between two entries, and takes back a
// list that it has begun.
func Load(ctx context.Context, name string, in io.Reader, d *dict.Dict, hooks Hooks) (Report, error) {
	src := source{name: name, maxLine: lineLimit(d.Capacity())}
	file, start := rereadable(in)
	if file == nil {
		spool, err := os.CreateTemp("", "shdict-load-")
		if err != nil {
			return Report{}, fmt.Errorf("keep a copy of %s (TMPDIR says where): %w", name, err)
		}
		defer spool.Close()
		if err := os.Remove(spool.Name()); err != nil {
			return Report{}, err
		}
		in, file = io.TeeReader(in, spool), spool
	}
	done, total := 0, 0
	step := func(int, *record) error {
		if done++; hooks.Progress != nil {
			hooks.Progress(done, total)
		}
		return context.Cause(ctx)
	}
	if err := src.each(in, step); err != nil {
		return Report{}, err
	}
	done, total = 0, done
	defer announce.Load.Begin(d)()
	st := storer{d: d, unfit: hooks.Unfit, stop: ctx}
	err := src.each(from(file, start), func(line int, r *record) error {
		if err := st.store(line, r); err != nil {
			return err
		}
		return step(line, r)
	})
	return st.report, err
}

// rereadable returns in and its position, or nil if it has none.
func rereadable(in io.Reader) (io.ReaderAt, int64) {
	if file, ok := in.(interface {
		io.ReaderAt
		io.Seeker
	}); ok {
		if start, err := file.Seek(0, io.SeekCurrent); err == nil {
			return file, start
		}
	}
	return nil, 0
}

func from(file io.ReaderAt, start int64) io.Reader {
	return io.NewSectionReader(file, start, math.MaxInt64-start)
}
