//go:build linux && (amd64 || arm64)

package segment

import (
	"cmp"
	"context"
	"time"

	"golang.org/x/sys/unix"
)

// shardTimeout is how long a resize waits for a shard, unless it is given a time-out.
const shardTimeout = 5 * time.Second

// Resize gives the zone at p a new extent of layout l. It formats the extent,
// closes the gate, moves the contents, and commits with one store to the gate. An
// error or a kill before that store leaves the zone as it was.
func Resize(p Place, l Layout, m Mover) error {
	f, err := p.attach()
	if err != nil {
		return err
	}
	defer f.release()
	if err := f.awaitLock(byteAt(resizeByte)); err != nil {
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
	if err := m.Format(to); err != nil {
		return err
	}
	// Others must be able to lock it from the moment of the commit.
	if _, err := f.try(unix.F_RDLCK, l.extent()); err != nil {
		return err
	}
	var from *View
	if err := Await(context.Background(), f.timeout, func() (err error) {
		from, err = f.mapGeneration(openGate(cur.generation))
		return err
	}); err != nil {
		return err
	}
	defer from.Release()

	// A stopped holder is met here, before the closed gate could spread its stall to
	// every shard. A gate that a dead process left closed is reopened first.
	from.Timeout = cmp.Or(f.timeout, shardTimeout)
	if err := Await(context.Background(), f.timeout, func() error {
		if _, err := f.passGate(); err != nil {
			return err
		}
		return m.Probe(from)
	}); err != nil {
		return err
	}
	from.Gate = frozen
	if _, err := f.freeze(); err != nil {
		return err
	}
	next := cur.generation
	defer f.syncVersion()
	if err = f.raiseVersion(cur, l); err == nil {
		err = m.Move(from, to)
	}
	if err == nil {
		next++
		f.header.prepare(next, l)
	}
	if !f.setGate(frozen, openGate(next)) {
		return ErrGate // others may have written meanwhile
	}
	return err
}

// place write-locks the first gap of length bytes, empties it, and returns its
// offset.
func (f *file) place(cur Layout, length int64) (offset int64, err error) {
	length = alignUp(length, HeaderSize)
	err = Await(context.Background(), f.timeout, func() (err error) {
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
			return err
		}
		// Someone who is tidying has the end of the file, unless the gate is damaged.
		if _, err := f.header.layout(cur.generation); err != nil {
			return ErrGate
		}
		return ErrPaused
	})
	return offset, err
}
