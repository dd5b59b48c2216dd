//go:build linux && (amd64 || arm64)

package segment

import (
	"cmp"
	"errors"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/shdict/shdict/internal/region"
)

// Create makes a zone at p and attaches to it. The file gets its name only when
// format has filled its extent, so nobody sees half a zone.
//
// A creator thus reserves the memory before it knows that the name is its own.
// Creators of one name take turns, or they could use up the room between them
// and all fail. Only the link decides who wins, so the turns need not be strict.
func Create(p Place, mode fs.FileMode, l Layout, format func(*View) error) (*Follower, error) {
	// attempt builds the zone in its turn among the creators of each name.
	attempt := func(names ...string) (f *file, waited bool, err error) {
		for _, name := range names {
			q := joinCreators(filepath.Dir(p.Path), name, l.Length)
			defer q.leave()
			if waited, err = q.awaitTurn(p); err != nil {
				return nil, waited, err
			}
		}
		f, err = build(p, mode, l, format)
		return f, waited, err
	}
	name := filepath.Base(p.Path)
	f, waited, err := attempt(name)

	// The room may be held by a killed creator, whose turn ends before the kernel has
	// freed its memory, or by one of another name, which may be failing too. Where there
	// was a sign of either, try again for a while, in turn with all who do so.
	if full, ok := errors.AsType[*noRoom](err); ok && (waited || full.midway) {
		grace := patience(l.Length) / 5
		for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
			late := time.Since(start) > min(grace, cmp.Or(p.Timeout, grace))
			if f, _, err = attempt(name, anyName); late || !errors.As(err, &full) {
				break
			}
		}
	}
	if err != nil {
		return nil, err
	}
	return &Follower{place: p, file: f}, nil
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
