//go:build linux

package zones

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/master/statefile"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/zonefile"
	"github.com/shdict/shdict/shm"
)

const (
	probeInterval = time.Second
	loadingPrefix = "loading-"
)

// zone is a zone that the master has claimed, or is about to create. Its Handle
// is nil until it is adopted or created.
type zone struct {
	statefile.Zone
	set *Set
	// A zone is filled under another name. Under its own, programs would see half
	// of its contents, and the next master would adopt that half.
	loadingName, loadingPath string

	// adopted says that it was there before this master, and served that a plan
	// with it was committed. If only the first holds, it is not this master's to remove.
	adopted, served bool
	dropped         bool  // by a reload
	abandoned       Cause // why the last plan with it was given up

	// state is the file in force, and nextState that of the plan being opened.
	// They may be one, and either may be nil.
	state, nextState *statefile.File
	saveInterval     time.Duration
	// stopMonitor gives up a save in progress. Only afterwards may File, Handle and state change.
	stopMonitor func()
}

// find shares the zone with the old master, or claims one that has none. If there
// is no zone, the result has no File.
func (zs *Set) find(p *plan.Plan, name string, inherited map[string]int) (z *zone, err error) {
	z = &zone{Zone: statefile.Zone{Name: name, Path: segment.Path(p.Dir, name), Log: zs.log}, set: zs, stopMonitor: func() {}}
	z.loadingName = loadingPrefix + plan.Digest(name)
	z.loadingPath = segment.Path(p.Dir, z.loadingName)
	if fd, ok := inherited[name]; ok {
		delete(inherited, name)
		if z.File.File = os.NewFile(uintptr(fd), z.Path); z.present() {
			z.adopted, z.Inherited = true, true
			return z, nil
		}
		z.File.Close()
	}
	if z.File, err = zonefile.OpenClaimed(z.Path, os.Geteuid(), workersUID(p)); errors.Is(err, fs.ErrNotExist) {
		return z, nil
	}
	z.adopted = true
	return z, err
}

func workersUID(p *plan.Plan) int {
	if p.RunAs == nil {
		return os.Geteuid()
	}
	return p.RunAs.UID
}

// logf logs a line that begins with the zone's name.
func (z *zone) logf(at errlog.Level, format string, args ...any) {
	z.Log.Printf(at, "zone %q%s", z.Name, fmt.Sprintf(format, args...))
}

// present reports whether the zone's name still leads to the claimed file.
func (z *zone) present() bool { return z.File.IsAt(z.Path) }

func (z *zone) options() []shm.Option { return z.File.Options(shm.Timeout(wait.Lock)) }

// attach gives the zone a handle by one of its two names.
func (z *zone) attach(name string) (err error) {
	z.detach()
	z.Handle, err = shm.Attach(name, z.options()...)
	return err
}

func (z *zone) detach() {
	if z.Handle != nil {
		z.Handle.Close()
		z.Handle = nil
	}
}

// liveEntries returns -1 if the zone cannot be read.
func (z *zone) liveEntries() int {
	if z.Handle != nil {
		if st, err := z.Handle.Stats(); err == nil {
			return int(st.Entries - st.ExpiredEntries)
		}
	}
	return -1
}

// adopt checks a zone that exists, and a state file that is new to it.
func (z *zone) adopt(ctx context.Context) error {
	if z.File.File == nil {
		return nil
	}
	if z.Handle == nil {
		err := z.attach(z.Name)
		if h := z.Handle; err == nil && !z.Inherited {
			stop := context.AfterFunc(ctx, func() { h.Close() }) // which cuts the check short
			err = h.Check()
			stop()
		}
		if errors.Is(err, dict.ErrBusy) {
			return fmt.Errorf("cannot check %s: %w", z.Path, err)
		} else if err != nil {
			return fmt.Errorf("cannot adopt %s, which is left as it is (to start without it, remove it): %w", z.Path, err)
		} else if !z.Inherited {
			z.logf(errlog.Notice, ": checked and adopted with its contents")
		}
	}
	if z.nextState == nil || z.nextState == z.state {
		return nil
	}
	return z.nextState.Adopt(ctx)
}

// create makes the zone, with the contents and the hash seed of from unless that is nil.
func (z *zone) create(ctx context.Context, s shape, from *statefile.File) error {
	name, path := z.Name, z.Path
	if from != nil {
		name, path = z.loadingName, z.loadingPath
		if err := removeUnfinished(path); err != nil {
			return err
		}
	}
	layout, err := s.layout()
	if err != nil {
		return err
	}
	created, err := segment.Create(segment.Place{Path: path, Owner: -1, Timeout: wait.Lock}, 0o600, layout, func(v *segment.View) error {
		if seed, ok := from.Seed(); ok {
			v.Header.SetSeed(seed)
		}
		return handle.Format(v)
	})
	if err != nil {
		return fmt.Errorf("create zone %.80q: %w", z.Name, err)
	}
	created.Close()
	if z.File, err = zonefile.OpenClaimed(path, os.Geteuid()); errors.Is(err, zonefile.ErrClaimed) {
		return err
	} else if err == nil {
		err = z.attach(name)
	}
	if err == nil && from != nil {
		if err = from.Load(ctx); err == nil {
			if err = z.publish(); err == nil {
				return z.attach(z.Name)
			}
		}
	}
	if err != nil {
		z.closeFile()
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

// publish gives a zone that has been filled its own name.
func (z *zone) publish() error {
	return os.NewSyscallError("rename to "+z.Path, unix.Renameat2(unix.AT_FDCWD, z.loadingPath, unix.AT_FDCWD, z.Path, unix.RENAME_NOREPLACE))
}

// removeUnfinished removes the zone of a master that was killed while filling it.
func removeUnfinished(path string) error {
	f, err := zonefile.OpenClaimed(path, os.Geteuid())
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Release()
	return os.Remove(path)
}

// grant gives the zone the owner and the mode of a plan. Without "user" the
// group stays, since a setgid folder may have chosen it.
func (z *zone) grant(p *plan.Plan, want config.Zone) error {
	a := zonefile.Access{UID: workersUID(p), GID: -1, Mode: want.Mode}
	if p.RunAs != nil {
		a.GID = p.RunAs.GID
	} else if z.File.Access().UID != a.UID {
		a.GID = os.Getegid()
	}
	return z.File.SetAccess(a)
}

func (z *zone) setNextState(s *statefile.File) {
	if z.nextState != z.state {
		z.nextState.Release(!z.served && z.adopted)
	}
	z.nextState = s
}

// commit puts a zone's settings in force. If they are the same, the saves keep
// their rhythm, or frequent reloads would put off every one.
func (z *zone) commit(want config.Zone) {
	if z.served && z.state == z.nextState && z.saveInterval == want.StateInterval {
		return
	}
	if z.stopMonitor(); z.state != z.nextState {
		z.state.Release(false)
	}
	first := want.StateInterval
	if z.state != nil && z.state != z.nextState {
		first = 0 // after a crash, the next start would find nothing at the new path
	}
	z.served, z.state, z.saveInterval = true, z.nextState, want.StateInterval
	z.startMonitor(first)
}

// report enters the zone in the set's status, with the outcome of a save if there is one.
func (z *zone) report(save handoff.Outcome) {
	z.set.mu.Lock()
	defer z.set.mu.Unlock()
	if was := z.set.status[z.Name]; save.Time.IsZero() && was.State == z.state.Path() {
		save = was.Save
	}
	z.set.status[z.Name] = handoff.ZoneStatus{Inode: z.File.Inode(), State: z.state.Path(), Save: save}
}

// startMonitor saves the zone at its interval, and looks for a process that is stopped
// with one of its locks. That takes a goroutine, so that a slow disk holds up no signal.
func (z *zone) startMonitor(firstSave time.Duration) {
	z.report(handoff.Outcome{})
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	z.stopMonitor = func() { cancel(); <-done }
	go func() {
		defer close(done)
		var holder *dict.BusyError
		probe, save := time.NewTimer(probeInterval), time.NewTimer(firstSave)
		for ctx.Err() == nil {
			select {
			case <-ctx.Done():
			case <-probe.C:
				holder = z.probe(holder)
				probe.Reset(probeInterval)
			case <-save.C:
				if z.state != nil {
					z.update(ctx)
					save.Reset(z.saveInterval)
				}
			}
		}
	}()
}

// probe takes each lock once. It takes and returns the holder that was logged last.
func (z *zone) probe(holder *dict.BusyError) *dict.BusyError {
	err := (*handle.Handle)(z.Handle.Dict).EachShard(nil, (*shard.Shard).Probe)
	switch busy, ok := errors.AsType[*dict.BusyError](err); {
	case ok && errs.IsResizing(err) && !proc.Read(busy.PID).Stopped(): // a resize of a large zone takes seconds
	case ok && (holder == nil || holder.PID != busy.PID):
		z.logf(errlog.Alert, ": %v; calls wait until that process is continued or killed", busy)
		return busy
	case err == nil && holder != nil:
		z.logf(errlog.Warn, " is no longer held up")
		return nil
	}
	return holder
}

func (z *zone) update(ctx context.Context) {
	if !z.present() {
		return // the master is about to find that out
	}
	err := z.state.Update(ctx)
	if ctx.Err() != nil || errors.Is(err, dict.ErrRemoved) {
		return
	} else if err != nil {
		z.logf(errlog.Error, " is not saved: %v", err)
	}
	z.report(handoff.Outcome{Time: time.Now(), OK: err == nil})
}

func (z *zone) closeFile() {
	z.detach()
	z.File.Release()
	z.File = zonefile.File{}
}

// close lets go of the zone, and leaves it as it is.
func (z *zone) close() {
	z.stopMonitor()
	stays := z.present()
	z.closeFile()
	if z.nextState != z.state {
		z.nextState.Release(stays)
	}
	z.state.Release(stays)
	z.set.mu.Lock()
	defer z.set.mu.Unlock()
	delete(z.set.status, z.Name)
}
