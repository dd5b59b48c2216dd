package snapshot

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
)

// State is a state file, as docs/state-files.md describes it. Its methods give
// up when their context ends.
type State struct {
	Path string
	// Progress, unless nil, is told now and then how far a read has come.
	Progress func(percent int)
	// BeforeReplace, unless nil, is called when a save has been written, and
	// can still keep it from replacing the file.
	BeforeReplace func(written fs.FileInfo) error
	// Evicts is for restoring into a new zone: where the file does not fit, its last
	// entries, which are the warmest, evict the first. Those count as unfit.
	Evicts bool
}

// Save replaces the file with the zone's live entries, coldest first. After any
// failure, a kill included, the file is either the previous or the new one, whole.
func (s State) Save(ctx context.Context, d *dict.Dict) (entries int, err error) {
	err = replaceFile(s.Path, func(w io.Writer) (err error) {
		entries, err = write(stoppableWriter{ctx, w}, d, "", nil, true)
		if err == nil && s.BeforeReplace != nil {
			var written fs.FileInfo
			if written, err = w.(*os.File).Stat(); err == nil {
				err = s.BeforeReplace(written)
			}
		}
		return err
	})
	if err != nil {
		return 0, fmt.Errorf("save %s: %w", s.Path, err)
	}
	return entries, nil
}

type stoppableWriter struct {
	ctx context.Context
	io.Writer
}

func (w stoppableWriter) Write(p []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.Writer.Write(p)
}

// Verify checks the file as Restore does for a zone of a size, and counts its
// entries. A missing file is an error that wraps fs.ErrNotExist; damage is an
// error that starts with PATH:LINE.
func (s State) Verify(ctx context.Context, size int64) (entries int, err error) {
	f, err := s.open(ctx, size)
	if err != nil {
		return 0, err
	}
	defer f.close()
	err = f.pass(0, 100, func(int, *record) error {
		entries++
		return nil
	})
	return entries, err
}

// Header returns the file's first header, or the zero Header. What is wrong with
// a file is for Restore to say.
//
// A zone needs the header's seed to take the file whole: with any other, keys
// would fall into other shards, and a zone that was full would not fit its own size.
func (s State) Header() (header Header) {
	ctx, found := context.WithCancel(context.Background())
	defer found()
	f, err := s.open(ctx, 0)
	if err != nil {
		return header
	}
	defer f.close()
	f.header = func(h Header) {
		if ctx.Err() == nil {
			header = h
			found()
		}
	}
	_ = f.pass(0, 0, func(int, *record) error { return io.EOF })
	return header
}

// Restore checks the file whole, as Verify does, and only then stores its
// entries. Pinned ones go first, and if any of those does not fit, the error
// wraps dict.ErrNoMemory: only entries that eviction could take may be left out.
func (s State) Restore(ctx context.Context, d *dict.Dict) (Report, error) {
	f, err := s.open(ctx, d.Capacity())
	if err != nil {
		return Report{}, err
	}
	defer f.close()
	defer (*handle.Handle)(d).Restoring()()
	st, hasPins := storer{d: d, stop: ctx}, false
	store := func(pinned bool) func(int, *record) error {
		return func(line int, r *record) error {
			if r.pinned != pinned {
				return nil
			}
			return st.store(line, r)
		}
	}
	done := 33
	err = f.pass(0, done, func(_ int, r *record) error {
		hasPins = hasPins || r.pinned
		return nil
	})
	if err == nil && hasPins {
		err, done = f.pass(done, 2*done, store(true)), 2*done
	}
	if r := st.report; err == nil && r.Unfit > 0 {
		err = fmt.Errorf("%s: %w for %d of the %d pinned entries", s.Path, dict.ErrNoMemory, r.Unfit, r.Stored+r.Unfit)
	}
	if err != nil {
		return st.report, err
	}
	before, err := d.Stats()
	if st.evicts = s.Evicts; err == nil {
		err = f.pass(done, 100, store(false))
	}
	if err == nil && s.Evicts {
		var after dict.Stats
		if after, err = d.Stats(); err == nil {
			evicted := min(int(after.Evictions-before.Evictions), st.report.Stored)
			st.report.Stored, st.report.Unfit = st.report.Stored-evicted, st.report.Unfit+evicted
		}
	}
	return st.report, err
}

// stateSource reads a state file for a zone of a size.
func stateSource(path string, size int64) source {
	return source{name: path, strict: true, maxLine: lineLimit(size)}
}

// stateReader is an open state file, which is read in passes.
type stateReader struct {
	source
	ctx      context.Context
	file     *os.File
	size     int64
	progress func(percent int)

	// The pass in progress covers these percents of the work, and has read so far.
	first, last int
	furthest    int64
}

func (s State) open(ctx context.Context, zoneSize int64) (*stateReader, error) {
	if err := checkRegular(s.Path); err != nil {
		return nil, err
	}
	f, err := os.Open(s.Path)
	if err != nil {
		return nil, err
	}
	info, err := f.Stat()
	if err != nil {
		f.Close()
		return nil, err
	}
	return &stateReader{source: stateSource(s.Path, zoneSize), ctx: ctx, file: f, size: info.Size(), progress: s.Progress}, nil
}

func (f *stateReader) close() { f.file.Close() }

func (f *stateReader) pass(first, last int, visit func(line int, r *record) error) error {
	f.first, f.last, f.furthest = first, last, 0
	return f.each(io.NewSectionReader(f, 0, f.size), visit)
}

func (f *stateReader) ReadAt(p []byte, at int64) (int, error) {
	if err := f.ctx.Err(); err != nil {
		return 0, err
	}
	if f.furthest = max(f.furthest, at); f.progress != nil {
		f.progress(f.first + int(int64(f.last-f.first)*f.furthest/f.size))
	}
	return f.file.ReadAt(p, at)
}
