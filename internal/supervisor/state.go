//go:build linux

package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/shm"
)

// checkStateFolder finds out at the start what the first save would.
func checkStateFolder(path string) error {
	if err := unix.Access(filepath.Dir(path), unix.W_OK|unix.X_OK); err != nil {
		return fmt.Errorf("the state file cannot be saved in %s: %w", filepath.Dir(path), err)
	}
	return nil
}

// checkState says why a save could not or must not replace the file at path.
func checkState(path string) error {
	if err := checkStateFolder(path); err != nil {
		return err
	}
	return stateError(snapshot.Verify(path))
}

func stateError(err error) error {
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return fmt.Errorf("%w; the state file is left as it is (repair it, or move it away)", err)
}

// createSeeded is shm.Create with the hash seed of a state file.
func createSeeded(dir, name string, s shape, seed uint64) (*shm.Zone, error) {
	layout, err := handle.Plan(s.size, s.shards, s.lazy)
	if err != nil {
		return nil, err
	}
	created, err := segment.Create(segment.Place{Path: segment.Path(dir, name), Owner: -1}, 0o600, layout, func(v *segment.View) error {
		v.Header.SetSeed(seed)
		return handle.Format(v)
	})
	if err != nil {
		return nil, err
	}
	defer created.Close()
	return shm.Attach(name, shm.Dir(dir))
}

func (z *zone) load(path string) error {
	report, err := snapshot.Restore(path, z.handle.Dict)
	if errors.Is(err, dict.ErrNoMemory) {
		return fmt.Errorf("%w; the state file is left as it is (make the zone larger)", err)
	} else if err != nil {
		return stateError(err)
	}
	z.log.printf(levelNotice, "zone %q: loaded %s from %s; %d had expired", z.name, entries(report.Stored), path, report.Expired)
	if report.Unfit > 0 {
		// An error_log without a level takes nothing less.
		z.log.printf(levelError, "zone %q: %s of %s did not fit, and will be missing from the next save", z.name, entries(report.Unfit), path)
	}
	return nil
}

func entries(n int) string {
	if n == 1 {
		return "1 entry"
	}
	return fmt.Sprint(n, " entries")
}

// checkStateIsFree refuses a file that another zone still saves to, as after a
// rename: that zone's last save would come too late to be loaded, and be replaced.
func (m *master) checkStateIsFree(want config.Zone) error {
	for _, z := range m.zones {
		if z.name != want.Name && z.saver != nil && z.saver.path == want.State {
			return fmt.Errorf("zone %q still saves to %s (to hand the file over, stop and start the master)", z.name, want.State)
		}
	}
	return nil
}

// saver writes a zone's state file at an interval. It has a goroutine of its
// own, so that a slow disk holds up no signal and no restart.
type saver struct {
	zone     *zone
	path     string
	interval time.Duration
	written  fs.FileInfo // the file as the last save left it
	cancel   context.CancelFunc
	done     chan struct{}
}

func startSaver(z *zone, path string, interval time.Duration) *saver {
	ctx, cancel := context.WithCancel(context.Background())
	s := &saver{zone: z, path: path, interval: interval, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(interval):
			}
			if err := s.save(levelInfo); err != nil {
				z.log.printf(levelError, "zone %q is not saved: %v", z.name, err)
			}
		}
	}()
	return s
}

// stop waits for a save in progress. Only afterwards may others call save.
func (s *saver) stop() {
	if s != nil {
		s.cancel()
		<-s.done
	}
}

// save first checks a file that it did not write itself: a damaged one may be
// the only copy of what someone is trying to recover.
func (s *saver) save(at level) error {
	if !s.zone.present() {
		return fmt.Errorf("%s was deleted or replaced (reload to create it anew)", s.zone.path())
	}
	now, err := os.Stat(s.path)
	if was := s.written; err != nil || !os.SameFile(was, now) || was.Size() != now.Size() || !was.ModTime().Equal(now.ModTime()) {
		if err := checkState(s.path); err != nil {
			return err
		}
	}
	n, err := snapshot.Save(s.path, s.zone.handle.Dict)
	if err != nil {
		return err
	}
	s.written, _ = os.Stat(s.path) // nil only costs the next save a check
	s.zone.log.printf(at, "zone %q: saved %s to %s", s.zone.name, entries(n), s.path)
	return nil
}
