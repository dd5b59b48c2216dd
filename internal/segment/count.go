//go:build linux && (amd64 || arm64)

package segment

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/lock"
)

// ids has the byte that each attachment locks.
var ids = span{idBytes, idBytes + int64(lock.MaxID)}

// hasOthers reports whether there is an attachment besides this handle's own.
func (h handle) hasOthers() bool {
	kind, _, err := h.holder(ids)
	return err != nil || kind != unix.F_UNLCK
}

// Count implements Peers.
//
// A query finds one lock and walks the file's whole list of them, so counting by
// queries takes quadratic time. /proc/locks lists them all at once, but holds up
// file locking on the whole host for some milliseconds. The first few queries
// show how long the list is, and /proc/locks is read only if the rest would cost more.
func (f *file) Count() int {
	const sample, slow = 8, 30 * time.Microsecond // for each attachment, of about 500
	n, start, listed := 1, time.Now(), false
	for todo := []span{ids}; len(todo) > 0; {
		s := todo[len(todo)-1]
		if todo = todo[:len(todo)-1]; s.from >= s.to {
			continue
		}
		if kind, at, err := f.holder(s); err == nil && kind != unix.F_UNLCK {
			n++
			todo = append(todo, span{s.from, at.from}, span{at.to, s.to})
		}
		if !listed && n > sample && time.Since(start) > time.Duration(n)*slow {
			if all, ok := f.countListed(); ok {
				return all
			}
			listed = true
		}
	}
	return n
}

// countListed counts the attachments in /proc/locks. It reports false if its
// own is not among them: /proc may be missing, or name the file differently.
//
// The kernel gives the list a page at a time, so when locks come and go
// meanwhile, a line may be repeated or left out. An attachment is found by the
// lock of its ID or that of its pid, so it is missed only if both are left out.
func (f *file) countListed() (n int, ok bool) {
	var st unix.Stat_t
	if f.do(func(fd int) error { return unix.Fstat(fd, &st) }) != nil {
		return 0, false
	}
	list, err := os.Open("/proc/locks")
	if err != nil {
		return 0, false
	}
	defer list.Close()
	seen := map[lock.ID]bool{}
	err = listedIDs(list, fmt.Appendf(nil, " %02x:%02x:%d ", unix.Major(st.Dev), unix.Minor(st.Dev), st.Ino), func(id lock.ID) { seen[id] = true })
	return len(seen), err == nil && seen[f.self]
}

// listedIDs finds the attachments in a list of locks, on the lines that name a file:
//
//	12: OFDLCK ADVISORY  WRITE -1 00:1c:345 1152921504606846977 1152921504606846977
func listedIDs(list io.Reader, name []byte, found func(lock.ID)) error {
	lines := bufio.NewScanner(list)
	for lines.Scan() {
		_, bounds, _ := bytes.Cut(lines.Bytes(), name)
		from, _, ok := bytes.Cut(bounds, []byte(" "))
		if !ok {
			continue
		}
		switch at, _ := strconv.ParseInt(string(from), 10, 64); {
		case ids.from <= at && at < ids.to:
			found(lock.ID(at - idBytes))
		case pidBytes <= at && at < pidSpan(lock.MaxID).from:
			found(lock.ID((at - pidBytes) >> pidBits))
		}
	}
	return lines.Err()
}
