package snapshot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"syscall"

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
	src.seed = func(s uint64) { seed, ok = s, true }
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

// checkRegular keeps a read from hanging on a pipe, and a rename from replacing
// a device.
func checkRegular(path string) error {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	return err
}

// fsync is a variable because only a power cut would show a test that it is missing.
var fsync = (*os.File).Sync

// replaceFile fills a new file of mode 0600 and renames it over path.
//
// Two masters may save to one path during an upgrade, so each save has a
// temporary file of its own, locked while it is written. One that is not locked
// was left by a kill, and the next save removes it.
func replaceFile(path string, fill func(io.Writer) error) error {
	if err := checkRegular(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	prefix := "." + filepath.Base(path) + ".saving-"
	removeAbandoned(dir, prefix)
	f, err := createLocked(dir.Name(), prefix)
	if err != nil {
		return err
	}
	defer f.Close() // after the rename, since closing unlocks; Sync has reported any write error
	err = f.Chmod(0o600)
	if err == nil {
		err = fill(f)
	}
	if err == nil {
		err = fsync(f)
	}
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return fsync(dir)
}

func createLocked(dir, prefix string) (*os.File, error) {
	for {
		f, err := os.CreateTemp(dir, prefix+"*")
		if err != nil {
			return nil, err
		}
		// Another save may have taken the file for abandoned just before the
		// lock. A file system without locks fails them for that save too.
		if err := tryLock(f); !errors.Is(err, syscall.EWOULDBLOCK) {
			if _, err := os.Lstat(f.Name()); !errors.Is(err, fs.ErrNotExist) {
				return f, nil
			}
		}
		f.Close()
	}
}

func tryLock(f *os.File) error { return syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) }

// removeAbandoned does what it can: litter is no reason to fail a save.
func removeAbandoned(dir *os.File, prefix string) {
	names, _ := dir.Readdirnames(0)
	for _, name := range names {
		if number, ok := strings.CutPrefix(name, prefix); !ok || strings.Trim(number, "0123456789") != "" {
			continue
		}
		f, err := os.OpenFile(filepath.Join(dir.Name(), name), os.O_RDWR|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
		if err != nil {
			continue
		}
		if tryLock(f) == nil {
			os.Remove(f.Name())
		}
		f.Close()
	}
}
