package segment

import (
	"cmp"
	"os"
	"path/filepath"
	"time"
)

// Prefix begins the name of every zone's file.
const Prefix = "shdict."

// Locks are open-file-description locks on bytes of the zone's file, most of
// them far past its end. The kernel drops them when their holder dies.
const (
	// MasterByte is read-locked by each master that owns the zone, and
	// write-locked to remove it.
	MasterByte int64 = 0
	// resizeByte and clockByte are write-locked to resize, and to move the clock.
	resizeByte int64 = 1
	clockByte  int64 = 2
	// From HeaderSize on, an extent's own bytes are read-locked by all who have
	// it mapped, and write-locked to build it or to free it.

	// idBytes plus its ID is locked by each attachment.
	idBytes int64 = 1 << 60
	// pidBytes is where each attachment records its pid: see pidSpan.
	pidBytes int64 = 1<<60 + 1<<59
	// nameBytes plus 61 bits of its hash is a named lock.
	nameBytes int64 = 1 << 61
)

// Place says where a zone is, and whose it may be.
type Place struct {
	Path string
	// Owner is a user to trust besides root and the caller, or -1.
	Owner int
	Host  Host
	// Timeout bounds each wait for another process. Zero is no bound.
	Timeout time.Duration
}

// Dir returns dir, else $SHDICT_DIR, else /dev/shm.
func Dir(dir string) string { return cmp.Or(dir, os.Getenv("SHDICT_DIR"), "/dev/shm") }

// Path returns the file of the zone of that name in Dir(dir).
func Path(dir, name string) string { return filepath.Join(Dir(dir), Prefix+name) }

// IsAt reports whether path still names f.
func IsAt(f *os.File, path string) bool {
	held, err := f.Stat()
	named, lerr := os.Lstat(path)
	return err == nil && lerr == nil && os.SameFile(held, named)
}
