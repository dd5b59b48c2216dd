//go:build linux

// Package statefile loads and saves the file of a zone's state= parameter.
// Package snapshot knows its format, and this one keeps one rule: a file that was
// not loaded whole, or whose entries a resize dropped, is never replaced. Such a
// file is first set aside: it gets a second name, which no save uses.
package statefile

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/master/errlog"
	"github.com/shdict/shdict/internal/master/wait"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/internal/zonefile"
	"github.com/shdict/shdict/shm"
)

// Zone is what a state file needs of its zone. File and Handle may change between calls.
type Zone struct {
	Name, Path string
	File       zonefile.File
	Handle     *shm.Zone
	Inherited  bool // from the old master of an upgrade
	Log        *errlog.Logger
}

// File is a state file that the master has claimed. Path, Seed, InUse and Release take nil for none.
type File struct {
	zone *Zone
	path string
	lock lockFile

	mu     sync.Mutex // guards the three below, and keeps a save and a resize apart
	origin origin
	saved  *contents // what the file holds; nil if not known
	seen   *contents // the zone at the last Load, Adopt or save; nil before that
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

func (z *Zone) moment() (moment, error) {
	if z.Handle == nil {
		return moment{}, dict.ErrClosed
	}
	header, err := z.File.Header()
	if err != nil {
		return moment{}, err
	}
	st, err := z.Handle.Stats()
	return moment{contents{st.Writes, st.Evictions, st.Entries - st.ExpiredEntries}, st.Capacity, header.Seed, uint32(header.Gate >> 32)}, err
}

// Path returns the file's path, or "".
func (s *File) Path() string {
	if s == nil {
		return ""
	}
	return s.path
}

// Seed returns the hash seed with which a new zone has room for the whole file.
func (s *File) Seed() (seed uint64, ok bool) {
	header := snapshot.State{Path: s.Path()}.Header()
	return header.Seed, header.HasSeed
}

func (s *File) logf(at errlog.Level, format string, args ...any) {
	s.zone.Log.Printf(at, "zone %q: %s", s.zone.Name, fmt.Sprintf(format, args...))
}

// remember notes that the zone, as it was at a moment, may replace a file.
func (s *File) remember(file fileID, at moment) {
	s.origin = origin{Zone: s.zone.Path, Seed: at.seed, File: file, Time: time.Now(), Resizes: at.resizes, Evictions: at.evictions}
	s.lock.write(s.origin)
}

// reading returns the file for a read that logs its progress.
func (s *File) reading(verb string) snapshot.State {
	last := time.Now()
	return snapshot.State{Path: s.path, Evicts: true, Progress: func(percent int) {
		if time.Since(last) >= wait.Progress {
			last = time.Now()
			text := fmt.Sprintf("zone %q: %s %s: %d%%", s.zone.Name, verb, s.path, percent)
			s.zone.Log.Printf(errlog.Notice, "%s", text)
			s.zone.Log.Notify("EXTEND_TIMEOUT_USEC=60000000", text)
		}
	}}
}

func refusal(err error) error {
	if errors.Is(err, dict.ErrNoMemory) {
		return fmt.Errorf("%w; the state file is left as it is (make the zone larger)", err)
	}
	return fmt.Errorf("%w; the state file is left as it is (repair it, or move it away)", err)
}

// Load fills a new zone.
func (s *File) Load(ctx context.Context) error {
	file := identify(s.path)
	if file != noFile {
		s.logf(errlog.Notice, "loading %s (%s)", s.path, units.Size(file.Size))
	}
	report, err := s.reading("loading").Restore(ctx, s.zone.Handle.Dict)
	if err == nil {
		s.logf(errlog.Notice, "loaded %s from %s; %d had expired", errlog.Entries(report.Stored), s.path, report.Expired)
	} else if !errors.Is(err, fs.ErrNotExist) {
		return refusal(err)
	}
	if report.Ahead > time.Second {
		s.logf(errlog.Warn, "%s is dated %v in the future, so its TTLs count from now", s.path, report.Ahead.Round(time.Second))
	}
	now, err := s.zone.moment()
	if s.saved = nil; err == nil && report.Unfit > 0 {
		err = s.setAside(fmt.Sprintf("%s of %s did not fit", errlog.Entries(report.Unfit), s.path))
	} else if report.Ahead == 0 {
		s.saved = &now.contents
	}
	if err == nil {
		s.seen = &now.contents
		s.remember(file, now)
	}
	return err
}

// Adopt takes the place of Load for a zone that has contents already, which it keeps.
func (s *File) Adopt(ctx context.Context) error {
	defer s.lock.takeTurn(ctx)()
	now, err := s.zone.moment()
	if err != nil {
		return err
	}
	if s.origin = s.lock.read(); s.origin.Zone != s.zone.Path || s.origin.Seed != now.seed {
		s.origin = origin{Time: time.Now(), Resizes: now.resizes}
		if s.zone.Inherited {
			s.origin.Time = time.Time{} // an old master that notes no origin has been saving this zone
		}
	}
	if err = s.protect(ctx); err == nil {
		s.seen = &now.contents
	}
	return err
}

// InUse reports whether Load or Adopt has succeeded.
func (s *File) InUse() bool { return s != nil && s.seen != nil }

// Written reports whether anyone may have written to the zone since Load, Adopt or
// the start of the last save. Entries that expire do not count, unless all have.
func (s *File) Written() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, err := s.zone.moment()
	return err != nil || now.writes != s.seen.writes || now.live == 0 && s.seen.live > 0
}

// catchUp learns of a save by the other master of an upgrade, and returns the
// file that is there.
func (s *File) catchUp(now moment) fileID {
	file := identify(s.path)
	if theirs := s.lock.read(); file != s.origin.File && file == theirs.File && theirs.Seed == now.seed && theirs.Zone == s.zone.Path {
		s.origin, s.saved = theirs, nil
	}
	return file
}

// protect sets the file aside if the next save would lose some of it. It refuses
// a damaged file, which may be the only copy of what someone is trying to recover.
func (s *File) protect(ctx context.Context) error {
	now, err := s.zone.moment()
	if err != nil {
		return err
	}
	file := s.catchUp(now)
	var loss string
	if file != noFile && now.resizes != s.origin.Resizes && now.evictions > s.origin.Evictions {
		loss = "it has lost entries in a resize or since, and those written after its last save are in no file"
	}
	if file != noFile && file != s.origin.File {
		state := s.reading("checking")
		n, err := state.Verify(ctx, now.size)
		if err != nil {
			return refusal(err)
		}
		// A later save of this very zone is one whose master noted no origin, or
		// was killed before it could.
		if h := state.Header(); n > 0 && (!h.HasSeed || h.Seed != now.seed || !h.Saved.After(s.origin.Time)) {
			loss = fmt.Sprintf("%s is not loaded, because the zone exists already with other contents", s.path)
		}
	}
	if loss != "" {
		if err := s.setAside(loss); err != nil {
			return err
		}
	}
	if loss != "" || file != s.origin.File || s.origin.Zone == "" {
		s.saved = nil
		s.remember(file, now)
	}
	return nil
}

// setAside gives the file a second name. It keeps the first until the next save,
// so that a start that fails, or is corrected at once, finds it there.
func (s *File) setAside(why string) error {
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
		s.logf(errlog.Error, `%s; the state file is kept as %s ("shdict load" reads it)`, why, kept)
		return nil
	}
}

// Save writes the zone's entries to the file.
func (s *File) Save(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.write(ctx, errlog.Notice)
}

// SaveBeside saves entries that may be unfit to replace the file under its name plus suffix.
func (s *File) SaveBeside(suffix, why string) error {
	n, err := snapshot.State{Path: s.path + suffix}.Save(context.Background(), s.zone.Handle.Dict)
	if err == nil {
		s.logf(errlog.Error, `%s, so %s stays as it was; saved %s to %s ("shdict load" reads it)`, why, s.path, errlog.Entries(n), s.path+suffix)
	}
	return err
}

// Update is Save, unless the file is up to date. It logs at a lower level.
func (s *File) Update(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	now, err := s.zone.moment()
	if file := identify(s.path); err != nil || s.saved != nil && *s.saved == now.contents && file == s.origin.File && file != noFile {
		return err
	}
	return s.write(ctx, errlog.Info)
}

// saving bounds the process's saves in progress, and so their descriptors.
var saving = make(chan struct{}, 4)

func (s *File) write(ctx context.Context, at errlog.Level) error {
	defer s.lock.takeTurn(ctx)()
	if err := ctx.Err(); err != nil {
		return err // it may not have had its turn
	}
	if err := s.protect(ctx); err != nil {
		return err
	}
	select {
	case saving <- struct{}{}:
		defer func() { <-saving }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// Taken first, it makes the next save include what is written during this one.
	before, err := s.zone.moment()
	if err != nil {
		return err
	}
	var file fileID // taken before others can reach the file
	n, err := snapshot.State{Path: s.path, BeforeReplace: func(written fs.FileInfo) error {
		file = idOf(written)
		return s.protect(ctx)
	}}.Save(ctx, s.zone.Handle.Dict)
	if err != nil {
		return err
	}
	s.saved, s.seen = &before.contents, &before.contents
	s.remember(file, before)
	s.logf(at, "saved %s to %s", errlog.Entries(n), s.path)
	return nil
}

// Resize calls resize, and sets the file aside if that drops entries.
func (s *File) Resize(ctx context.Context, resize func() (dropped int, err error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	dropped, err := resize()
	if err != nil {
		return err
	}
	// After a failure from here on, the next save finds the resize by the origin.
	if dropped > 0 && identify(s.path) != noFile {
		if err := s.setAside("the resize dropped " + errlog.Entries(dropped)); err != nil {
			s.logf(errlog.Error, "%v", err)
			return nil
		}
	}
	if now, err := s.zone.moment(); err == nil {
		defer s.lock.takeTurn(ctx)()
		if s.catchUp(now); now.resizes == s.origin.Resizes+1 {
			s.origin.Resizes, s.origin.Evictions = now.resizes, now.evictions
			s.lock.write(s.origin)
		}
	}
	return nil
}
