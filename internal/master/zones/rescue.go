//go:build linux

package zones

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/statefile"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/zonefile"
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

// Missing returns those of p's zones whose files are gone.
func (zs *Set) Missing(p *plan.Plan) []config.Zone {
	return slices.DeleteFunc(slices.Clone(p.Zones), func(want config.Zone) bool {
		z := zs.byName[want.Name]
		return z != nil && z.served && z.present()
	})
}

// Restore brings the missing zones back: with their contents, or else as a start would.
func (zs *Set) Restore(ctx context.Context, p *plan.Plan) error {
	var errs []error
	for _, want := range zs.Missing(p) {
		if z := zs.byName[want.Name]; z != nil {
			if z.served && z.revive() {
				continue
			}
			delete(zs.byName, z.Name)
			z.close()
		}
		if ctx.Err() != nil {
			continue // the others still need their last saves
		}
		one := p.Only(want)
		_, err := zs.Claim(one, nil)
		if err == nil {
			err = zs.Open(ctx, one, nil)
		}
		if z := zs.byName[want.Name]; err == nil {
			zs.undo = nil
			z.commit(want)
			z.logf(errlog.Error, " is in service again, with %s", errlog.Entries(z.liveEntries()))
		} else if errs = append(errs, err); z != nil {
			zs.Rollback(Failed)
			delete(zs.byName, z.Name)
			errs = append(errs, z.release(NoPeer))
			z.close()
		}
	}
	return errors.Join(errs...)
}

// Follow takes the place of Restore while there is a new master, which restores
// the zones. It trades each deleted file for the one that has been put in its place.
func (zs *Set) Follow(p *plan.Plan) {
	for _, want := range zs.Missing(p) {
		z := zs.byName[want.Name]
		if z == nil || !z.served {
			continue
		}
		theirs, err := zonefile.Open(z.Path, 0)
		if err == nil && theirs.Access().UID == z.File.Access().UID && theirs.Join() == nil {
			z.stopMonitor()
			z.File, theirs = theirs, z.File
			z.startMonitor(z.saveInterval)
		}
		theirs.Release()
	}
}

// relink gives the zone its name back, if its file was only moved.
func (z *zone) relink() bool {
	err := unix.Linkat(unix.AT_FDCWD, z.File.ProcPath(), unix.AT_FDCWD, z.Path, unix.AT_SYMLINK_FOLLOW)
	if err == nil {
		z.logf(errlog.Error, ": %s was moved, and is linked back", z.Path)
	}
	return err == nil
}

// revive brings a deleted zone back with its contents. If that fails, z is of
// no more use, and what could be saved has been.
func (z *zone) revive() bool {
	if z.relink() {
		return true
	}
	z.logf(errlog.Error, ": %s was deleted or replaced (if that happened at a logout, see RemoveIPC in logind.conf)", z.Path)
	z.stopMonitor()
	before := z.File.Access()
	if err := z.rescue(); err != nil {
		z.logf(errlog.Error, ": its contents are lost: %v", err)
		return false
	}
	if z.publish() != nil { // another program has made a zone of that name
		if err := z.saveRescued(z.due()...); err != nil {
			z.logf(errlog.Error, " is not saved: %v", err)
		}
		return false
	}
	if err := cmp.Or(z.File.SetAccess(before), z.attach(z.Name)); err != nil {
		z.logf(errlog.Error, ": %v", err)
		return false
	}
	z.startMonitor(z.saveInterval)
	z.logf(errlog.Error, " is back, with %s", errlog.Entries(z.liveEntries()))
	return true
}

// saveDeleted is the last save of a zone whose file is gone.
func (z *zone) saveDeleted(files ...*statefile.File) error {
	if err := z.rescue(); err != nil {
		return fmt.Errorf("its file was deleted, and what was written since its last save is lost: %w", err)
	}
	return z.saveRescued(files...)
}

// saveRescued saves and removes a rescued copy. If the save fails the copy stays,
// under the zone's name if that is free.
func (z *zone) saveRescued(files ...*statefile.File) error {
	st, err := z.Handle.Stats()
	if err != nil || st.Writes > 0 {
		err = z.save(context.Background(), files...)
	}
	if err == nil {
		if files == nil && st.Entries > st.ExpiredEntries {
			z.logf(errlog.Error, ": %s of the deleted file discarded", errlog.Entries(z.liveEntries()))
		}
		return os.Remove(z.loadingPath)
	}
	if name := fmt.Sprint("unsaved-", z.File.Inode()); z.publish() != nil && os.Rename(z.loadingPath, segment.Path(filepath.Dir(z.Path), name)) == nil {
		return fmt.Errorf(`%w; its entries are in the zone %q ("shdict dump" saves it, and "shdict rm" removes it)`, err, name)
	}
	return err
}

// rescue exchanges the zone's deleted file for a copy under its loading name.
func (z *zone) rescue() error {
	if err := removeUnfinished(z.loadingPath); err != nil {
		return err
	}
	f, err := zonefile.Open(z.loadingPath, os.O_CREATE|os.O_EXCL)
	if err != nil {
		return err
	}
	old := z.File
	defer old.Release()
	z.File = f
	wait.Until(gateWait, func() bool {
		header, err := old.Header()
		return err != nil || uint32(header.Gate) != 0
	})
	z.detach()
	alone := wait.Until(leaveWait, func() bool { return !old.Mapped() })
	if err = f.Claim(); err == nil {
		err = moveZone(f, old, alone)
	}
	if err == nil {
		err = z.attach(z.loadingName)
	}
	if err == nil && !alone {
		err = z.Handle.Check() // one of them may have woken up and written
	}
	if err != nil {
		z.closeFile()
		return errors.Join(err, os.Remove(z.loadingPath))
	}
	return nil
}

// moveZone copies a zone's header and its shards. It frees the old memory as it
// goes, unless others still have it mapped and there is room for both.
func moveZone(to, from zonefile.File, alone bool) error {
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
