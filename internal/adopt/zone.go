//go:build linux

package adopt

import (
	"encoding/binary"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/zonefile"
	"github.com/shdict/shdict/shm"
)

// The bits of segment.Mark.Flags.
const (
	persistent = 1 << iota
	// abandoned is set only by v0.2, in the reload that moved the site to this zone.
	// It left the native dict with what the old workers had, for the next reload to drop.
	abandoned
	// retired is set when the site goes on without the zone, which is then out of date.
	retired
)

// zone is the open file of a zone.
type zone struct {
	zonefile.File
	mark segment.Mark
}

func open(dir, name string) (*zone, error) {
	f, err := zonefile.Open(segment.Path(dir, name), 0)
	if err != nil {
		return nil, err
	}
	z := &zone{File: f}
	if f.Plain() {
		z.readMark()
	}
	return z, nil
}

// readMark leaves the mark zero in a file that is no zone.
func (z *zone) readMark() {
	var head [segment.MarkOffset + 16]byte
	if _, err := z.ReadAt(head[:], 0); err == nil && segment.HasMagic(head[:]) {
		z.mark.Site = binary.LittleEndian.Uint64(head[segment.MarkOffset:])
		z.mark.Flags = binary.LittleEndian.Uint64(head[segment.MarkOffset+8:])
	}
}

func (z *zone) persists() bool { return z.mark.Flags&persistent != 0 }

func (z *zone) setFlags(flags uint64) error {
	if flags == z.mark.Flags {
		return nil
	}
	_, err := z.WriteAt(binary.LittleEndian.AppendUint64(nil, flags), segment.MarkOffset+8)
	return err
}

// lock reports whether it got a flock on a file that still has its name.
func (z *zone) lock(how int) bool {
	if unix.Flock(int(z.Fd()), how|unix.LOCK_NB) != nil || !z.IsAt(z.Name()) {
		return false
	}
	z.readMark()
	return true
}

func (z *zone) hold() bool { return z.lock(unix.LOCK_SH) }

func (z *zone) mastered() bool {
	info, _ := shm.Stat(z.Zone(), z.Options()...)
	return info.Mastered
}

// empty leaves nothing that even GetStale could read, and reports whether there was an entry.
func (z *zone) empty() (bool, error) {
	d, err := shm.Attach(z.Zone(), z.Options(shm.Timeout(patience))...)
	if err != nil {
		return false, err
	}
	defer d.Close()
	keys, err := d.GetKeys(1)
	if err = errors.Join(err, d.FlushAll()); err == nil {
		_, err = d.FlushExpired(0)
	}
	return len(keys) > 0, err
}

// remove needs the exclusive lock. It fails on a zone that a master has taken over.
func (z *zone) remove() error { return shm.Remove(z.Zone(), z.Options()...) }
