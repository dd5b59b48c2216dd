//go:build linux

package supervisor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/internal/textenc"
)

// stateFile is a zone's state= file. It keeps one rule: a file that was not
// loaded whole, or whose entries a resize dropped, is never replaced. Such a
// file first gets a second name, which no save uses.
type stateFile struct {
	zone *zone
	path string
	lock stateLock

	mu    sync.Mutex // guards the two below, and keeps a save and a resize apart
	known lineage
	saved *contents // what the file holds; nil if not known
}

// contents changes whenever a save would write other entries. FlushAll counts
// no write, but leaves no live entry.
type contents struct {
	writes, evictions uint64
	live              int64
}

// moment is a zone at one time.
type moment struct {
	contents
	size    int64
	seed    uint64
	resizes uint32
}

func (z *zone) moment() (moment, error) {
	if z.handle == nil {
		return moment{}, dict.ErrClosed
	}
	header, err := z.claim.header()
	if err != nil {
		return moment{}, err
	}
	st, err := z.handle.Stats()
	return moment{contents{st.Writes, st.Evictions, st.Entries - st.ExpiredEntries}, st.Capacity, header.Seed, uint32(header.Gate >> 32)}, err
}

func claimStateFile(z *zone, path string) (*stateFile, error) {
	// This finds out at the start what the first save would.
	if err := unix.Access(filepath.Dir(path), unix.W_OK|unix.X_OK); err != nil {
		return nil, fmt.Errorf("the state file cannot be saved in %s: %w", filepath.Dir(path), err)
	}
	lock, err := lockState(z, path)
	if err != nil {
		return nil, err
	}
	return &stateFile{zone: z, path: path, lock: lock}, nil
}

// is takes nil and "" for no state file.
func (s *stateFile) is(path string) bool { return s == nil && path == "" || s != nil && s.path == path }

func (s *stateFile) release(zoneStays bool) {
	if s != nil {
		s.lock.release(zoneStays)
	}
}

func (s *stateFile) seed() (uint64, bool) {
	if s == nil {
		return 0, false
	}
	header := snapshot.State{Path: s.path}.Header()
	return header.Seed, header.HasSeed
}

// remember notes that the zone, as it was at a moment, may replace a file.
func (s *stateFile) remember(file fileID, at moment) {
	s.known = lineage{Zone: s.zone.path(), Seed: at.seed, File: file, Time: time.Now(), Resizes: at.resizes, Evictions: at.evictions}
	s.lock.write(s.known)
}

// progressInterval is a variable so that a test need not load for seconds.
var progressInterval = 2 * time.Second

// reading returns the file for a read that logs its progress.
func (s *stateFile) reading(verb string) snapshot.State {
	last := time.Now()
	return snapshot.State{Path: s.path, Progress: func(percent int) {
		if time.Since(last) >= progressInterval {
			last = time.Now()
			text := fmt.Sprintf("zone %q: %s %s: %d%%", s.zone.name, verb, s.path, percent)
			s.zone.log.printf(levelNotice, "%s", text)
			notify(s.zone.log, s.zone.set.legacy, "EXTEND_TIMEOUT_USEC=60000000\nSTATUS="+textenc.Printable(text))
		}
	}}
}

func refusal(err error) error {
	if errors.Is(err, dict.ErrNoMemory) {
		return fmt.Errorf("%w; the state file is left as it is (make the zone larger)", err)
	}
	return fmt.Errorf("%w; the state file is left as it is (repair it, or move it away)", err)
}

// load fills a new zone.
func (s *stateFile) load(ctx context.Context) error {
	z, file := s.zone, identify(s.path)
	if file != (fileID{}) {
		z.log.printf(levelNotice, "zone %q: loading %s (%s)", z.name, s.path, segment.Size(file.Size))
	}
	saved := s.reading("loading")
	saved.Evicts = true
	report, err := saved.Restore(ctx, z.handle.Dict)
	if err == nil {
		z.log.printf(levelNotice, "zone %q: loaded %s from %s; %d had expired", z.name, entries(report.Stored), s.path, report.Expired)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return refusal(err)
	}
	if report.Ahead > time.Second {
		z.log.printf(levelWarn, "zone %q: %s is dated %v in the future, so its TTLs count from now", z.name, s.path, report.Ahead.Round(time.Second))
	}
	now, err := z.moment()
	if err != nil {
		return err
	}
	if s.saved = nil; report.Unfit > 0 {
		if err := s.setAside(fmt.Sprintf("%s of %s did not fit", entries(report.Unfit), s.path)); err != nil {
			return err
		}
	} else if report.Ahead == 0 {
		s.saved = &now.contents
	}
	s.remember(file, now)
	return nil
}

// adopt is load for a zone that has contents already, which stand.
func (s *stateFile) adopt(ctx context.Context) error {
	defer s.lock.takeTurn(ctx)()
	now, err := s.zone.moment()
	if err != nil {
		return err
	}
	if s.known = s.lock.read(); s.known.Zone != s.zone.path() || s.known.Seed != now.seed {
		s.known = lineage{Time: time.Now(), Resizes: now.resizes}
		if s.zone.inherited {
			s.known.Time = time.Time{} // an old master that keeps no lineage has been saving this zone
		}
	}
	return s.protect(ctx)
}

// catchUp learns of a save by the other master of an upgrade, and returns the
// file that is there.
func (s *stateFile) catchUp(now moment) fileID {
	file := identify(s.path)
	if theirs := s.lock.read(); file != s.known.File && file == theirs.File && theirs.Seed == now.seed && theirs.Zone == s.zone.path() {
		s.known, s.saved = theirs, nil
	}
	return file
}

// protect sets the file aside if the next save would lose some of it. It refuses
// a damaged file, which may be the only copy of what someone is trying to recover.
func (s *stateFile) protect(ctx context.Context) error {
	now, err := s.zone.moment()
	if err != nil {
		return err
	}
	file := s.catchUp(now)
	var loss string
	if now.resizes != s.known.Resizes && now.evictions > s.known.Evictions && file != (fileID{}) {
		loss = "it has lost entries in a resize, or since"
	}
	if file != s.known.File && file != (fileID{}) {
		state := s.reading("checking")
		n, err := state.Verify(ctx, now.size)
		if err != nil {
			return refusal(err)
		}
		// A later save of this very zone is one whose master kept no lineage, or
		// was killed before it could.
		if h := state.Header(); n > 0 && (!h.HasSeed || h.Seed != now.seed || !h.Saved.After(s.known.Time)) {
			loss = fmt.Sprintf("%s is not loaded, because the zone exists already with other contents", s.path)
		}
	}
	if loss != "" {
		if err := s.setAside(loss); err != nil {
			return err
		}
	}
	if loss != "" || file != s.known.File || s.known.Zone == "" {
		s.saved = nil
		s.remember(file, now)
	}
	return nil
}

// setAside gives the file a second name. It keeps the first until the next save,
// so that a start that fails, or is corrected at once, finds it there.
func (s *stateFile) setAside(why string) error {
	info, err := os.Lstat(s.path)
	if err != nil {
		return err
	}
	first := s.path + ".kept-" + info.ModTime().UTC().Format("20060102-150405")
	for n, kept := 2, first; ; n, kept = n+1, fmt.Sprint(first, "-", n) {
		if other, err := os.Lstat(kept); err == nil && !os.SameFile(info, other) {
			continue
		} else if err != nil && os.Link(s.path, kept) != nil { // not every file system has links
			if err := os.Rename(s.path, kept); err != nil {
				return fmt.Errorf("%s, and the state file cannot be set aside: %w", why, err)
			}
		}
		s.zone.log.printf(levelError, "zone %q: %s; the state file is kept as %s (\"shdict load\" reads it)", s.zone.name, why, kept)
		return nil
	}
}

func (s *stateFile) save(ctx context.Context, at level) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.write(ctx, at)
}

func (s *stateFile) saveIfChanged(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.update(ctx)
}

func (s *stateFile) update(ctx context.Context) error {
	now, err := s.zone.moment()
	if file := identify(s.path); err != nil || s.saved != nil && *s.saved == now.contents && file == s.known.File && file != (fileID{}) {
		return err
	}
	return s.write(ctx, levelInfo)
}

func (s *stateFile) write(ctx context.Context, at level) error {
	z := s.zone
	defer s.lock.takeTurn(ctx)()
	if err := ctx.Err(); err != nil {
		return err // it may not have had its turn
	}
	if err := s.protect(ctx); err != nil {
		return err
	}
	select {
	case z.set.saving <- struct{}{}:
		defer func() { <-z.set.saving }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// Taken first, it makes the next save include what is written during this one.
	before, err := z.moment()
	if err != nil {
		return err
	}
	var file fileID // taken before others can reach the file
	n, err := snapshot.State{Path: s.path, BeforeReplace: func(written fs.FileInfo) error {
		file = idOf(written)
		return s.protect(ctx)
	}}.Save(ctx, z.handle.Dict)
	if err != nil {
		return err
	}
	s.saved = &before.contents
	s.remember(file, before)
	z.log.printf(at, "zone %q: saved %s to %s", z.name, entries(n), s.path)
	return nil
}

// aroundResize saves what a resize may drop, and sets that aside if it does.
func (s *stateFile) aroundResize(ctx context.Context, mayDrop bool, resize func() (dropped int, err error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	z := s.zone
	if mayDrop {
		if err := s.update(ctx); ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			z.log.printf(levelError, "zone %q is not saved before its resize: %v", z.name, err)
		}
	}
	dropped, err := resize()
	if err != nil {
		return err
	}
	// After a failure from here on, the next save finds the resize by the lineage.
	if dropped > 0 && exists(s.path) {
		if err := s.setAside(fmt.Sprintf("the resize dropped %s", entries(dropped))); err != nil {
			z.log.printf(levelError, "zone %q: %v", z.name, err)
			return nil
		}
	}
	if now, err := z.moment(); err == nil {
		defer s.lock.takeTurn(ctx)()
		if s.catchUp(now); now.resizes == s.known.Resizes+1 {
			s.known.Resizes, s.known.Evictions = now.resizes, now.evictions
			s.lock.write(s.known)
		}
	}
	return nil
}
