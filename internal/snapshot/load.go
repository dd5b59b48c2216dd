package snapshot

import (
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"github.com/shdict/shdict/dict"
)

// Report accounts for every entry of a file.
type Report struct {
	Stored  int
	Expired int // their time had passed
	Unfit   int // there was no room without evicting a live entry
}

// Hooks let a caller follow Load. Either may be nil.
type Hooks struct {
	// Progress is called after each entry; total is 0 until the file is checked.
	Progress func(done, total int)
	// Unfit is called for each entry that found no room.
	Unfit func(line int, key string)
}

// Load checks a dump, or a file written by hand, and only then stores its
// entries, each over whatever its key held. It evicts no live entry. The name
// is for errors, which start with NAME:LINE.
//
// Input that cannot be read twice, such as a pipe, is copied to a temporary file
// as it is checked.
func Load(name string, in io.Reader, d *dict.Dict, hooks Hooks) (Report, error) {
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
		return nil
	}
	if err := src.each(in, step); err != nil {
		return Report{}, err
	}
	done, total = 0, done
	st := storer{d: d, unfit: hooks.Unfit}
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

var errExpired = errors.New("expired")

type storer struct {
	d      *dict.Dict
	unfit  func(line int, key string)
	report Report
	pins   map[string]bool // the zone's pinned keys; nil until a list replaces a key
}

func (s *storer) store(line int, r *record) error {
	put := s.put
	if r.list != nil {
		put = s.replaceWithList
	}
	began := time.Now()
	err := put(r)
	if err == nil {
		err = s.retime(r, began)
	}
	switch {
	case err == nil:
		s.report.Stored++
		if s.pins != nil && (r.pinned || s.pins[r.key]) {
			s.pins[r.key] = r.pinned
		}
	case errors.Is(err, errExpired):
		s.report.Expired++
	case errors.Is(err, dict.ErrNoMemory):
		if s.report.Unfit++; s.unfit != nil {
			s.unfit(line, r.key)
		}
	default:
		return err
	}
	return nil
}

// retime sets the expiry again after a write that was held up, whose TTL has run
// only from its end.
func (s *storer) retime(r *record, began time.Time) error {
	const prompt, tries = 500 * time.Microsecond, 8
	for try := 0; try < tries && !r.expires.IsZero() && time.Since(began) > prompt; try++ {
		began = time.Now()
		if err := s.d.Expire(r.key, max(r.expires.Sub(began), 1)); err != nil && !errors.Is(err, dict.ErrNotFound) {
			return err
		}
	}
	return nil
}

// options are those of a write that happens now.
func (r *record) options(opts []dict.Option) ([]dict.Option, error) {
	if !r.expires.IsZero() {
		ttl := time.Until(r.expires)
		if ttl <= 0 {
			return nil, errExpired
		}
		opts = append(opts, dict.TTL(ttl))
	}
	if r.flags != 0 {
		opts = append(opts, dict.Flags(r.flags))
	}
	if r.pinned {
		opts = append(opts, dict.Pinned())
	}
	return opts, nil
}

// put stores r. It leaves no part of a list that does not fit.
func (s *storer) put(r *record) error {
	opts, err := r.options(make([]dict.Option, 0, 3))
	if err != nil {
		return err
	}
	if r.list == nil {
		return s.d.SafeSet(r.key, r.value, opts...)
	}
	if err := s.d.Delete(r.key); err != nil {
		return err
	}
	for _, v := range r.list {
		// Looking at the clock each time keeps the tail of a list that expires
		// meanwhile from starting a new one.
		if opts, err = r.options(opts[:0]); err == nil {
			_, err = s.d.RPush(r.key, v, opts...)
		}
		if err != nil {
			if deleteErr := s.d.Delete(r.key); deleteErr != nil {
				return deleteErr
			}
			return err
		}
	}
	return nil
}

// replaceWithList gives a list what SafeSet gives other values: where it does
// not fit, the key keeps what it held.
func (s *storer) replaceWithList(r *record) error {
	old, err := s.current(r.key)
	if err != nil {
		return err
	}
	if err = s.put(r); err != nil && old != nil {
		if undoErr := s.put(old); undoErr != nil && !errors.Is(undoErr, errExpired) {
			return fmt.Errorf("the list was not stored, and the key's old value could not be put back: %s", undoErr.Error())
		}
	}
	return err
}

// current returns what a key holds, or nil.
func (s *storer) current(key string) (*record, error) {
	r := &record{key: key}
	item, err := s.d.Get(key)
	r.value, r.flags = item.Value, item.Flags
	if errors.Is(err, dict.ErrIsList) {
		if r.list, err = s.d.LRange(key, 0, -1); err == nil && len(r.list) == 0 {
			return nil, nil
		}
	}
	var ttl time.Duration
	if err == nil {
		ttl, err = s.d.TTL(key)
	}
	switch {
	case errors.Is(err, dict.ErrNotFound):
		return nil, nil
	case err != nil:
		return nil, err
	case ttl != 0:
		r.expires = time.Now().Add(ttl)
	}
	// Only a scan shows pins, so one scan serves the whole load.
	if s.pins == nil {
		s.pins = map[string]bool{}
		for e, err := range s.d.Scan("") {
			if err != nil {
				return nil, err
			}
			if e.Pinned {
				s.pins[e.Key] = true
			}
		}
	}
	r.pinned = s.pins[key]
	return r, nil
}
