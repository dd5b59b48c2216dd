//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Resize gives the zone at p a new extent of layout l. It formats the extent,
// freezes the zone, calls migrate, and commits with one store to the gate. An
// error or a kill before that store leaves the zone as it was.
func Resize(p Place, l Layout, format func(*View) error, migrate func(from, to *View) error) error {
	f, err := p.attach()
	if err != nil {
		return err
	}
	defer f.release()
	if err := f.await(byteAt(resizeByte)); err != nil {
		return err
	}
	defer f.tidy()

	cur, err := f.current()
	if err == nil {
		err = f.covers(cur) // now, as the new extent would paper over it
	}
	if err != nil {
		return err
	}
	if l.Offset, err = f.place(cur, l.Length); err != nil {
		return err
	}
	if err := f.reserve(span{l.Offset, l.Offset + l.Length}); err != nil {
		return err
	}
	frozen := openGate(cur.generation) | uint64(f.self)
	to, err := f.mapNew(l, frozen)
	if err != nil {
		return err
	}
	defer to.Release()
	if err := format(to); err != nil {
		return err
	}
	// Others must be able to lock it from the moment of the commit.
	if _, err := f.try(unix.F_RDLCK, l.extent()); err != nil {
		return err
	}
	from, err := f.mapGeneration(frozen)
	for errors.Is(err, ErrPaused) {
		time.Sleep(time.Millisecond)
		from, err = f.mapGeneration(frozen)
	}
	if err != nil {
		return err
	}
	defer from.Release()

	if _, err := f.freeze(); err != nil {
		return err
	}
	next := cur.generation
	if err = migrate(from, to); err == nil {
		next++
		f.header.prepare(next, l)
	}
	if !atomic.CompareAndSwapUint64(&f.header.Gate, frozen, openGate(next)) {
		return ErrGate // others may have written meanwhile
	}
	return err
}

// place write-locks the first gap of length bytes, empties it, and returns its
// offset.
func (f *file) place(cur Layout, length int64) (offset int64, err error) {
	length = alignUp(length, HeaderSize)
	for {
		f.unused(cur, func(part span) {
			if offset == 0 && part.to-part.from >= length {
				offset, err = part.from, f.discard(part)
				part.from += length
			}
			if part.from < part.to {
				f.unlock(part)
			}
		})
		if offset != 0 {
			return offset, err
		}
		// Someone who is tidying has the end of the file, unless the gate is damaged.
		if _, err := f.header.layout(cur.generation); err != nil {
			return 0, err
		}
		time.Sleep(time.Millisecond)
	}
}
