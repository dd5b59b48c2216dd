//go:build linux

// Package adopt gives zones the lifetime of an nginx, for the Lua module's adopt.
//
// A site is one nginx through all its reloads, upgrades and restarts, and is known
// by the path of its configuration. A zone that a site creates has a segment.Mark
// in its header, which names the site and says whether the zone persists. Every
// process of a running site has a shared flock on the zone's file.
//
// So a marked zone that does not persist, and that nobody has locked, belongs to an
// nginx that has ended, however it ended. Only such a zone is removed, and only
// under the exclusive lock. The one exception is a site's own persistent zone, at a
// start that no longer asks for it to persist.
//
// A site never goes back to a zone's contents after it has run without that zone:
// it may have deleted or replaced any of them meanwhile.
package adopt

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
	"github.com/shdict/shdict/internal/units"
	"github.com/shdict/shdict/internal/zonefile"
	"github.com/shdict/shdict/shm"
)

// Start is how nginx came to read its configuration.
type Start int

// The numbers are those of nginx.h.
const (
	Cold Start = iota
	Reload
	Upgrade
)

// AutoShards is the Shards of a request for shards=auto.
const AutoShards = -1

// Request describes the zone that a site wants.
type Request struct {
	Dir, Name, Site string
	Start           Start
	Persist         bool
	Size            int64
	Shards          int // or AutoShards
	LRU             shard.Mode
	Mode            fs.FileMode
	UID, GID        int           // of the workers; -1 leaves the zone to the caller
	Wait            time.Duration // for the processes of a stopped nginx to end
	// WasNative says that the site has been using nginx's own memory for this dict until
	// this reload. Whatever its zone holds is then out of date.
	WasNative bool
}

// Outcome is what became of a request.
type Outcome int

// The numbers are those of nginx.h.
const (
	Created Outcome = iota
	Kept            // the site's own, with its contents
	Shared          // someone else's, to be used as it is
)

// Result is the answer to a Request.
type Result struct {
	Outcome Outcome
	Note    string // why a zone is shared: for nginx's log, after the dict's name
	// Abandoned says that the native dict holds what workers left there two reloads ago.
	Abandoned bool
	// Emptied says that a persistent zone was out of date, and has lost entries.
	Emptied bool
	// Growth is by how much a kept zone is too small, and Resize whether it differs at all.
	Growth int64
	Resize bool
	// Hold has the shared lock, which the caller must take over before it closes
	// Hold. It is nil for a zone that no nginx made.
	Hold *os.File
}

var errRetry = errors.New("its file is locked, or keeps being replaced")

// patience bounds a claim that others keep getting in the way of.
const patience = 10 * time.Second

// Claim makes the zone exist. It does not resize one.
func Claim(r Request) (Result, error) {
	if err := shm.ValidName(r.Name); err != nil {
		return Result{}, fmt.Errorf("%w (rename the dict, or name it in except)", err)
	}
	c := claim{Request: r, site: xxh3.HashString(r.Site) | 1, began: time.Now()}
	for {
		result, err := c.try()
		if !errors.Is(err, errRetry) || time.Since(c.began) > r.Wait+patience {
			return result, err
		}
		time.Sleep(5 * time.Millisecond)
	}
}

type claim struct {
	Request
	site  uint64
	began time.Time
}

func (c *claim) try() (result Result, err error) {
	z, err := open(c.Dir, c.Name)
	if errors.Is(err, fs.ErrNotExist) {
		return c.create()
	} else if err != nil {
		return result, err
	}
	defer func() {
		if result.Hold == nil {
			z.Close()
		}
	}()
	switch {
	case z.mastered():
		return c.share(z, "a running shdict-master owns")
	case z.mark.Site == 0:
		return c.share(z, "was not made by nginx")
	case z.persists() && z.mark.Site != c.site:
		return c.share(z, "another nginx has made persistent")
	}

	switch alone := z.lock(unix.LOCK_EX); {
	case alone && (!z.persists() || !c.Persist):
		if err := z.remove(); err != nil {
			return result, err
		}
		return c.create()
	case alone, z.mark.Site == c.site && c.Start != Cold:
		return c.keep(z, alone)
	case c.Start == Cold && time.Since(c.began) < c.Wait:
		return result, errRetry
	case z.mark.Site == c.site:
		return c.share(z, "a running nginx with the same configuration file is using")
	}
	return result, fmt.Errorf("another running nginx has the zone %s, which is left as it is "+
		"(give each nginx a folder of its own with the option dir, or leave this dict native with except)", z.Name())
}

// shardsFor returns the number of shards that the request wants in a zone of that size.
func (c *claim) shardsFor(size int64) int {
	if c.Shards == AutoShards {
		return handle.AutoShards(size)
	}
	return c.Shards
}

func (c *claim) hasShape(info shm.Info) bool {
	return info.Shards == c.shardsFor(info.Size) && info.LazyLRU == (c.LRU == shard.Lazy) && info.S3FIFO == (c.LRU == shard.S3FIFO)
}

// createFile is shm.Create with a mark, which the zone has before it has its name.
func (c *claim) createFile() error {
	mark := segment.Mark{Site: c.site}
	if c.Persist {
		mark.Flags = persistent
	}
	layout, err := handle.Plan(c.Size, c.shardsFor(c.Size), c.LRU)
	if err != nil {
		return err
	}
	place := segment.Place{Path: segment.Path(c.Dir, c.Name), Owner: -1, Host: segment.Host{Mark: mark}}
	made, err := segment.Create(place, c.Mode, layout, handle.Format)
	if err == nil {
		made.Close()
	}
	return err
}

func (c *claim) create() (Result, error) {
	if err := c.createFile(); errors.Is(err, fs.ErrExist) {
		return Result{}, errRetry
	} else if err != nil {
		return Result{}, fmt.Errorf("create zone %.80q: %w", c.Name, err)
	}
	// Until it is locked, another nginx may take it for a leftover.
	z, err := open(c.Dir, c.Name)
	if errors.Is(err, fs.ErrNotExist) {
		return Result{}, errRetry
	} else if err != nil {
		return Result{}, err
	}
	result, err := Result{}, errRetry
	if z.mark.Site == c.site {
		result, err = c.keep(z, true)
	}
	if err != nil {
		z.Close()
		return result, err
	}
	result.Outcome = Created
	return result, nil
}

// keep takes the site's own zone. It is new to the running site if fresh is set.
func (c *claim) keep(z *zone, fresh bool) (Result, error) {
	info, err := c.stat()
	if err != nil {
		return Result{}, err
	}
	if !z.hold() {
		return Result{}, errRetry
	}
	result := Result{Outcome: Kept, Growth: c.Size - info.Size, Resize: info.Size != c.Size || !c.hasShape(info), Hold: z.File.File}

	// A reload never takes persistence away, since it may yet fail.
	flags := z.mark.Flags
	if c.Persist {
		flags |= persistent
	}
	if c.WasNative || fresh && flags&retired != 0 {
		had, err := z.empty()
		if err != nil {
			return Result{}, err
		}
		result.Emptied = had && z.persists()
	}
	flags &^= retired
	if c.Start != Upgrade { // the old master's own memory is as it was
		result.Abandoned, flags = c.Start == Reload && flags&abandoned != 0, flags&^abandoned
	}
	if err := errors.Join(z.setFlags(flags), z.SetAccess(zonefile.Access{UID: c.UID, GID: c.GID, Mode: c.Mode})); err != nil {
		return Result{}, err
	}
	return result, nil
}

// share leaves a zone exactly as it is. whose completes "the zone, which".
func (c *claim) share(z *zone, whose string) (Result, error) {
	info, err := c.stat()
	if err != nil {
		return Result{}, err
	}
	result := Result{Outcome: Shared, Note: fmt.Sprintf("shares the zone %s, which %s: it keeps its contents, its settings and its size of %s",
		z.Name(), whose, units.Size(info.Size))}
	if z.mark.Site != 0 {
		if !z.hold() {
			return Result{}, errRetry
		}
		result.Hold = z.File.File
	}
	return result, nil
}

// stat refuses a zone that is damaged, or that belongs to a user who is not trusted.
func (c *claim) stat() (shm.Info, error) {
	info, err := shm.Stat(c.Name, shm.Dir(c.Dir), shm.Owner(c.UID))
	if errors.Is(err, fs.ErrNotExist) {
		return info, errRetry
	} else if err != nil {
		return info, fmt.Errorf("%w; the file is left as it is (remove it, or choose another folder with the option dir)", err)
	}
	return info, nil
}

// Retire marks a site's own zone as out of date, since the site goes on without it.
// If the zone is still there at the site's next claim, that empties it.
func Retire(dir, name string) error {
	z, err := open(dir, name)
	if err != nil {
		return err
	}
	defer z.Close()
	if z.mark.Site == 0 {
		return nil // another program has put a zone of its own there
	}
	return z.setFlags(z.mark.Flags | retired)
}

// Sweep removes the zones that nginx has left behind in a folder, as far as the
// caller may.
func Sweep(dir string) {
	zones, _ := shm.List(shm.Dir(dir))
	for _, info := range zones {
		z, err := open(dir, info.Name)
		if err != nil {
			continue
		}
		// The mark is read again under the lock, as its holder may have changed it.
		if z.mark.Site != 0 && !z.persists() && z.lock(unix.LOCK_EX) && !z.persists() {
			_ = z.remove() // a claim of that name will meet the same error, and report it
		}
		z.Close()
	}
}
