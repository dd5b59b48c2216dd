//go:build !(linux || darwin || dragonfly || freebsd || netbsd || openbsd)

package snapshot

import (
	"errors"
	"os"
)

const openPlainly = 0

var errLocked = errors.New("locked")

// tryLock always fails, so that no save takes another's file for abandoned.
func tryLock(*os.File) error { return errors.ErrUnsupported }

// rename closes f first, as Windows renames no open file.
func rename(f *os.File, path string) error {
	if err := f.Close(); err != nil {
		return err
	}
	return os.Rename(f.Name(), path)
}

// syncFolder does nothing, as Windows cannot sync a folder.
func syncFolder(*os.File) error { return nil }
