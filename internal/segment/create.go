//go:build linux && (amd64 || arm64)

package segment

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/region"
)

// Create makes a zone at p and attaches to it. The file gets its name only when
// format has filled its extent, so nobody sees half a zone.
//
// A creator thus reserves the memory before it knows that the name is its own.
// Creators of one name take turns, or they could use up the room between them
// and all fail. Only the link decides who wins, so the turns need not be strict.
func Create(p Place, mode fs.FileMode, l Layout, format func(*View) error) (*Follower, error) {
	q := joinCreators(p.Path, l.Length)
	defer q.close()
	var failedAt time.Time
	for {
		waited, err := q.awaitTurn(p)
		if err != nil {
			return nil, err
		}
		f, err := build(p, mode, l, format)
		if err == nil {
			return &Follower{place: p, file: f}, nil
		}
		// The room may be held by another creator that is about to fail too, or by
		// a killed one, whose turn ends before the kernel has freed its memory. So
		// where there was a sign of one, keep trying for a second or so.
		full, ok := errors.AsType[*noRoom](err)
		if ok && failedAt.IsZero() && (waited || full.midway) {
			failedAt = time.Now()
		}
		if !ok || time.Since(failedAt) > min(q.patience/5, cmp.Or(p.Timeout, q.patience)) {
			return nil, err
		}
		q.endTurn()
		time.Sleep(rand.N(10 * time.Millisecond))
	}
}

func build(p Place, mode fs.FileMode, l Layout, format func(*View) error) (*file, error) {
	d, err := newDraft(p.Path)
	if err != nil {
		return nil, err
	}
	defer d.removeTempName()
	l.Offset = HeaderSize
	if err := errors.Join(d.Chmod(mode), d.writeHeader(l)); err != nil {
		d.Close()
		return nil, err
	}
	f, err := p.attachTo(d.handle)
	if err != nil {
		return nil, err
	}
	f.header.mark = p.Host.Mark
	v, err := f.mapNew(l, 0)
	if err == nil {
		err = format(v)
		v.Release()
	}
	if err == nil {
		err = d.publish()
	}
	if err != nil {
		f.release()
		return nil, err
	}
	return f, nil
}

func (h handle) writeHeader(l Layout) (err error) {
	head := region.Make(HeaderSize)
	header := region.Cast[Header](head)
	header.init(l)
	header.prepare(0, l)
	if header.clock, err = newClock(); err != nil {
		return err
	}
	if err := h.reserve(span{0, l.Offset + l.Length}); err != nil {
		return err
	}
	_, err = h.WriteAt(head, 0)
	return err
}

// creators is one process's place among the creators of a name. They meet by
// locks on the folder, which leave no file behind and end with their holder.
//
// A folder takes only read locks. So a creator locks a byte, and has the turn
// if it then finds no other lock in the name's range:
//
//	 61            32 31      22 21       0
//	+----------------+----------+----------+
//	| hash of a name |  round   |   pid    |
//	+----------------+----------+----------+
//
// A creator that is stopped would keep its turn for ever. Whoever has waited
// longer than a creation takes goes on to the next round, and leaves it behind.
type creators struct {
	dir      handle // without a file if the folder cannot be read
	base     int64
	joined   time.Time
	patience time.Duration
}

func joinCreators(path string, size int64) creators {
	dir, _ := os.OpenFile(filepath.Dir(path), os.O_RDONLY|unix.O_DIRECTORY, 0)
	return creators{
		dir:      handle{dir},
		base:     int64(xxh3.HashString(filepath.Base(path))>>34) << 32,
		joined:   time.Now(),
		patience: 5*time.Second + time.Duration(size>>20)*5*time.Millisecond,
	}
}

// awaitTurn waits for the turn, and reports whether another creator had it. It
// fails as soon as the name is taken.
func (q creators) awaitTurn(p Place) (waited bool, err error) {
	err = Await(context.Background(), p.Timeout, func() error {
		mine, pid := q.tryTurn()
		if _, err := os.Lstat(p.Path); err == nil {
			return &fs.PathError{Op: "create", Path: p.Path, Err: unix.EEXIST}
		}
		if mine {
			return nil
		}
		waited = true
		return pausedBy{func() int { return pid }}
	})
	return waited, err
}

// tryTurn takes the turn, or returns the pid of the process that has it. Where
// the folder cannot be locked, every creator has the turn.
func (q creators) tryTurn() (mine bool, pid int) {
	from := q.base + int64(time.Since(q.joined)/q.patience)<<pidBits
	rival := func() (pid int, found bool) {
		kind, at, err := q.dir.holder(span{from, from + 1<<pidBits})
		return int(at.from - from), err == nil && kind != unix.F_UNLCK && at.to == at.from+1 // a wider lock is no creator's
	}
	if pid, found := rival(); found {
		return false, pid
	}
	_, _ = q.dir.try(unix.F_RDLCK, byteAt(from+int64(os.Getpid())))
	if pid, found := rival(); found {
		q.endTurn()
		time.Sleep(rand.N(time.Millisecond)) // or both would meet again
		return false, pid
	}
	return true, 0
}

func (q creators) endTurn() { q.dir.unlock(wholeFile) }

func (q creators) close() {
	q.endTurn() // a child between fork and exec would keep the lock a little longer
	q.dir.Close()
}
