//go:build linux

package migrate

import (
	"errors"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"
)

// The log is a file in memory that writelog.lua appends to. A record is its kind (1), the
// length of a key (2, little-endian) and the key.
const (
	written     = 'w'
	incremented = 'i'
	prefixGone  = 'p' // the keys with this prefix were deleted; flush_all has an empty one
	end         = 'e' // make a last pass, and end
	undo        = 'u' // the reload has failed: take back what was stored, and end

	recordHead = 3
)

// The log has POSIX locks, which belong to a process although all share one open file.
const (
	// A new worker has a read lock on writeByte from before its write until it has logged
	// that. The follower has the write lock from reading the log until it has changed a key.
	writeByte = 0
	// The follower locks followerByte for as long as it reads the log.
	followerByte = 1
)

// maxMarks bounds the memory for keys that the native dict does not have, to about 100 MB.
var maxMarks = 1 << 22

// writeLog is what the new configuration has done to the zone.
type writeLog struct {
	file   *os.File
	offset int64
	buf    []byte

	marks    map[uint64]byte // written or incremented, by the hash of the key
	prefixes []string
	full     bool // marks lacks keys, so any that is new to the native dict counts as written
	ending   byte // end or undo, once the master has asked for it
}

func (l *writeLog) lock(kind int16, at int64) error {
	for {
		err := unix.FcntlFlock(l.file.Fd(), unix.F_SETLKW, &unix.Flock_t{Type: kind, Start: at, Len: 1})
		// The kernel takes the followers of two dicts for one, and so may see a deadlock where there is none.
		if !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.EDEADLK) {
			return os.NewSyscallError("fcntl", err)
		}
	}
}

// read takes in the new records. known reports whether the native dict has a key.
func (l *writeLog) read(known func(key []byte) bool) error {
	if l.buf == nil {
		l.buf = make([]byte, 1<<17) // more than the longest record
	}
	for {
		n, err := l.file.ReadAt(l.buf, l.offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		rest := l.buf[:n]
		for len(rest) >= recordHead {
			size := recordHead + int(rest[1]) + int(rest[2])<<8
			if size > len(rest) {
				break
			}
			l.add(rest[0], rest[recordHead:size], known)
			rest = rest[size:]
		}
		if len(rest) == n {
			return nil
		}
		// Old workers can stay for hours, so the memory of what was read is given back.
		const chunk = 1 << 16
		from := l.offset &^ (chunk - 1)
		l.offset += int64(n - len(rest))
		if to := l.offset &^ (chunk - 1); to > from {
			_ = unix.Fallocate(int(l.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, from, to-from) // else it goes with the file
		}
	}
}

func (l *writeLog) add(kind byte, key []byte, known func([]byte) bool) {
	switch hash := xxh3.Hash(key); {
	case kind == end || kind == undo:
		l.ending = kind
	case kind == prefixGone:
		if prefix := string(key); !l.covers(prefix) {
			l.prefixes = append(l.prefixes, prefix)
		}
	case l.marks[hash] == 0 && len(l.marks) >= maxMarks && !known(key):
		l.full = true
	case l.marks[hash] != written:
		l.marks[hash] = kind
	}
}

func (l *writeLog) covers(key string) bool {
	return slices.ContainsFunc(l.prefixes, func(p string) bool { return strings.HasPrefix(key, p) })
}

// mark returns written, incremented, or 0 for a key that the new configuration has left alone.
func (l *writeLog) mark(key string) byte {
	if l.covers(key) {
		return written
	}
	return l.marks[xxh3.HashString(key)]
}

func (l *writeLog) setWritten(key string) { l.marks[xxh3.HashString(key)] = written }
