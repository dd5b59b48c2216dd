package snapshot

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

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
// Two processes may save to one path, as masters do in an upgrade, so each save
// has a temporary file of its own, locked while it is written. One that is not
// locked was left by a kill, and the next save removes it.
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
		err = rename(f, path)
	}
	if err != nil {
		f.Close() // or Windows would not remove it
		if removeErr := os.Remove(f.Name()); !errors.Is(removeErr, fs.ErrNotExist) {
			err = errors.Join(err, removeErr)
		}
		return err
	}
	return syncFolder(dir)
}

func createLocked(dir, prefix string) (*os.File, error) {
	for {
		f, err := os.CreateTemp(dir, prefix+"*")
		if err != nil {
			return nil, err
		}
		// Another save may have taken the file for abandoned just before the
		// lock. A file system without locks fails them for that save too.
		if err := tryLock(f); !errors.Is(err, errLocked) {
			if _, err := os.Lstat(f.Name()); !errors.Is(err, fs.ErrNotExist) {
				return f, nil
			}
		}
		f.Close()
	}
}

// removeAbandoned does what it can: litter is no reason to fail a save.
func removeAbandoned(dir *os.File, prefix string) {
	names, _ := dir.Readdirnames(0)
	for _, name := range names {
		if number, ok := strings.CutPrefix(name, prefix); !ok || strings.Trim(number, "0123456789") != "" {
			continue
		}
		f, err := os.OpenFile(filepath.Join(dir.Name(), name), os.O_RDWR|openPlainly, 0)
		if err != nil {
			continue
		}
		if tryLock(f) == nil {
			os.Remove(f.Name())
		}
		f.Close()
	}
}
