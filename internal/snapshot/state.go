package snapshot

import (
	"fmt"
	"io"
	"math"
	"os"

	"github.com/shdict/shdict/dict"
)

// Save replaces a state file with the zone's live entries. After any failure,
// a kill included, the file is either the previous one or the new one, whole.
func Save(path string, d *dict.Dict) (entries int, err error) {
	err = replaceFile(path, func(w io.Writer) (err error) {
		entries, err = write(w, d, "", nil, true)
		return err
	})
	if err != nil {
		return 0, fmt.Errorf("save %s: %w", path, err)
	}
	return entries, nil
}

// Verify checks a state file as Restore does. A missing file is an error that
// wraps fs.ErrNotExist; damage is an error that starts with PATH:LINE.
func Verify(path string) error {
	f, err := openState(path)
	if err != nil {
		return err
	}
	defer f.Close()
	return stateSource(path).each(f, func(int, *record) error { return nil })
}

// Seed returns the hash seed of the zone that a state file was saved from, if it
// names one. With any other seed, keys would fall into other shards, and a zone
// that was full would not fit its own size. What is wrong with a file is for
// Restore to say.
func Seed(path string) (seed uint64, ok bool) {
	f, err := openState(path)
	if err != nil {
		return 0, false
	}
	defer f.Close()
	src := stateSource(path)
	src.header = func(h Header) { seed, ok = h.Seed, h.HasSeed }
	_ = src.each(f, func(int, *record) error { return io.EOF }) // as far as the first entry
	return seed, ok
}

// Restore checks a state file whole, as Verify does, and only then stores its
// entries. Pinned ones go first, and if any of those does not fit, the error
// wraps dict.ErrNoMemory: only entries that eviction could take may be left out.
func Restore(path string, d *dict.Dict) (Report, error) {
	f, err := openState(path)
	if err != nil {
		return Report{}, err
	}
	defer f.Close()
	src, st, hasPins := stateSource(path), storer{d: d}, false
	pass := func(pinned bool) error {
		return src.each(from(f, 0), func(line int, r *record) error {
			if r.pinned != pinned {
				return nil
			}
			return st.store(line, r)
		})
	}
	err = src.each(f, func(_ int, r *record) error {
		hasPins = hasPins || r.pinned
		return nil
	})
	if err == nil && hasPins {
		err = pass(true)
	}
	if r := st.report; err == nil && r.Unfit > 0 {
		err = fmt.Errorf("%s: %w for %d of the %d pinned entries", path, dict.ErrNoMemory, r.Unfit, r.Stored+r.Unfit)
	}
	if err == nil {
		err = pass(false)
	}
	return st.report, err
}

// stateSource limits no line: the file may come from a larger zone, and an
// entry that is now too large must count as unfit, not as damage.
func stateSource(path string) source {
	return source{name: path, strict: true, maxLine: math.MaxInt64}
}

func openState(path string) (*os.File, error) {
	if err := checkRegular(path); err != nil {
		return nil, err
	}
	return os.Open(path)
}
