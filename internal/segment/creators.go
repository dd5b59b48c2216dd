//go:build linux && (amd64 || arm64)

package segment

import (
	"context"
	"io/fs"
	"math/rand/v2"
	"os"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"
)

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

// anyName stands for all the names of a folder.
const anyName = ""

// patience is longer than it takes to create a zone of size bytes.
func patience(size int64) time.Duration {
	return 5*time.Second + time.Duration(size>>20)*5*time.Millisecond
}

func joinCreators(folder, name string, size int64) creators {
	dir, _ := os.OpenFile(folder, os.O_RDONLY|unix.O_DIRECTORY, 0)
	return creators{handle{dir}, int64(xxh3.HashString(name)>>34) << 32, time.Now(), patience(size)}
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
		return pausedBy{func() (int, bool) { return pid, false }}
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

func (q creators) leave() {
	q.endTurn() // a child between fork and exec would keep the lock a little longer
	q.dir.Close()
}
