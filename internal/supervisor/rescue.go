//go:build linux

package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/segment"
)

// A zone whose file is deleted lives on in the master's descriptor, but a file
// that has lost its last name cannot get another. So the master copies it. Each
// attached process notices the deletion within a second, shuts the zone's gate
// and lets go; the copy is then a zone whose users were all killed, and they
// attach to it by its name.
const (
	gateWait  = 5 * time.Second
	leaveWait = 1500 * time.Millisecond // those who stay longer are stopped
	copyStep  = 1 << 20
)

// relink gives the zone its name back, if its file was only moved.
func (z *zone) relink() bool {
	err := unix.Linkat(unix.AT_FDCWD, "/proc/self/fd/"+strconv.Itoa(int(z.claim.Fd())), unix.AT_FDCWD, z.path(), unix.AT_SYMLINK_FOLLOW)
	if err == nil {
		z.log.printf(levelError, "zone %q: %s was moved, and is linked back", z.name, z.path())
	}
	return err == nil
}

// revive brings a deleted zone back with its contents. If that fails, z is of
// no more use, and what could be saved has been.
func (z *zone) revive() bool {
	if z.relink() {
		return true
	}
	z.log.printf(levelError, "zone %q: %s was deleted or replaced (if that happened at a logout, see RemoveIPC in logind.conf)", z.name, z.path())
	z.keeper.stop()
	before, err := z.claim.access()
	if err == nil {
		err = z.rescue()
	}
	if err != nil {
		z.log.printf(levelError, "zone %q: its contents are lost: %v", z.name, err)
		return false
	}
	if z.rename() != nil { // another program has made a zone of that name
		if err := z.saveRescued(); err != nil {
			z.log.printf(levelError, "zone %q: its contents are lost: %v", z.name, err)
		}
		return false
	}
	if err := cmp.Or(z.claim.setAccess(before), z.attach(z.name)); err != nil {
		z.log.printf(levelError, "%v", err)
		return false
	}
	z.keeper = startKeeper(z, z.keeper.interval)
	z.announce()
	z.log.printf(levelError, "zone %q is back, with %s", z.name, entries(z.liveEntries()))
	return true
}

// saveDeleted is the last save of a zone whose file is gone.
func (z *zone) saveDeleted() error {
	z.log.printf(levelWarn, "zone %q: %s was deleted or replaced", z.name, z.path())
	if z.state == nil {
		return nil
	}
	err := z.rescue()
	if err == nil {
		err = z.saveRescued()
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errLost, err)
	}
	return nil
}

var errLost = errors.New("its file was deleted, and its contents could not be saved")

// saveRescued saves and removes a copy that will not get the zone's name.
func (z *zone) saveRescued() error {
	defer os.Remove(z.loadingPath())
	now, err := z.moment()
	switch {
	case err != nil || now.writes == 0:
		return err
	case z.state != nil:
		return z.state.save(context.Background(), levelNotice)
	case now.live > 0:
		z.log.printf(levelError, "zone %q: %s of the deleted file discarded", z.name, entries(int(now.live)))
	}
	return nil
}

// rescue exchanges the zone's deleted file for a copy under its loading name.
func (z *zone) rescue() error {
	if err := removeLeftover(z.loadingPath()); err != nil {
		return err
	}
	f, err := os.OpenFile(z.loadingPath(), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	old := z.claim
	defer old.close()
	z.claim = claim{f}
	await(gateWait, func() bool {
		header, err := old.header()
		return err != nil || uint32(header.Gate) != 0
	})
	z.detach()
	alone := await(leaveWait, func() bool { return !old.inUse() })
	if err = z.claim.lockAlone(); err == nil {
		err = moveZone(z.claim, old, alone)
	}
	if err == nil {
		err = z.attach(z.loadingName())
	}
	if err == nil && !alone {
		err = z.handle.Check() // one of them may have woken up and written
	}
	if err != nil {
		z.letGo()
		return errors.Join(err, os.Remove(z.loadingPath()))
	}
	return nil
}

// moveZone copies a zone's header and its shards. It frees the old memory as it
// goes, unless others still have it mapped and there is room for both.
func moveZone(to, from claim, alone bool) error {
	info, err := from.Stat()
	if err != nil {
		return err
	}
	buf := make([]byte, copyStep)
	move := func(at, n int64, free bool) error {
		if _, err := from.ReadAt(buf[:n], at); err != nil {
			return err
		}
		if free { // where it cannot, the write finds out whether that matters
			_ = unix.Fallocate(int(from.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, at, n)
		}
		_, err := to.WriteAt(buf[:n], at)
		return err
	}
	if err := errors.Join(to.Truncate(info.Size()), move(0, segment.HeaderSize, alone)); err != nil {
		return err
	}
	l, _, err := segment.Inspect(segment.Place{Path: to.Name(), Owner: -1})
	free := alone || !hasRoom(to.Name(), l.Length)
	for at, end := l.Offset, l.Offset+l.Length; at < end && err == nil; at += copyStep {
		err = move(at, min(copyStep, end-at), free)
	}
	return err
}

// await reports whether cond came to hold within limit.
func await(limit time.Duration, cond func() bool) bool {
	for deadline := time.Now().Add(limit); !cond(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// followSuccessor trades a deleted file for the one that the new master of an
// upgrade has put in its place.
func (z *zone) followSuccessor() {
	f, err := os.OpenFile(z.path(), os.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
	if err != nil {
		return
	}
	theirs := claim{f}
	was, _ := z.claim.access()
	if now, err := theirs.access(); err != nil || now.uid != was.uid || theirs.lock(unix.F_RDLCK) != nil {
		theirs.close()
		return
	}
	z.keeper.stop()
	z.claim.close()
	z.claim = theirs
	z.keeper = startKeeper(z, z.keeper.interval)
}

// removeLeftover removes the zone of a master that was killed while filling it.
func removeLeftover(path string) error {
	c, err := takeClaim(path, os.Geteuid())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer c.close()
	return os.Remove(path)
}
