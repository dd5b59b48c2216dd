package dict

import (
	"encoding/binary"
	"sync/atomic"

	"github.com/shdict/shdict/internal/region"
)

// smallValue is the size of the stack buffer that values are read into. Nothing
// may be allocated under the lock, so a longer one takes a second visit.
const smallValue = 256

// Get returns the value of key, in one allocation at most. It fails with
// ErrNotFound if key is missing or expired, and with ErrIsList for a list.
func (d *Dict) Get(key string) (Item, error) {
	var small [smallValue]byte
	// No part of item but numbers may be returned, or small would move to the heap.
	switch item, err := d.quickGet(key, small[:], false); {
	case err == nil && item.Kind() == KindString:
		return Item{Value: String(string(small[:len(item.s)])), Flags: item.Flags}, nil
	case err == nil:
		return Item{Value: scalar(KindNumber, item.n), Flags: item.Flags}, nil
	case !again(err):
		return Item{}, ErrNotFound
	case item.n > smallValue:
		item, err := d.GetInto(key, make([]byte, item.n))
		if item.Kind() == KindString {
			item.Value = String(item.s)
		}
		return item, err
	}
	return d.get(key, false)
}

// GetStale is Get, but also returns an expired entry that is still there.
func (d *Dict) GetStale(key string) (Item, error) { return d.get(key, true) }

func (d *Dict) get(key string, stale bool) (Item, error) {
	var small [smallValue]byte
	r, err := d.read(key, small[:], stale, usual)
	if err != nil {
		return Item{}, err
	}
	if !r.exceeds(smallValue) {
		return r.item(r.copy(small[:])), nil
	}
	r, buf, err := d.readLarge(key, r, stale)
	if err != nil {
		return Item{}, err
	}
	return r.item(r.own(buf)), nil
}

// GetInto is Get, but a string is put in buf, whose whole capacity it may use.
// It allocates only if that is too small.
func (d *Dict) GetInto(key string, buf []byte) (Item, error) { return d.quickGet(key, buf, true) }

// slowGet is where quickGet goes when it gives up.
func (d *Dict) slowGet(key string, buf []byte, finishes bool) (Item, error) {
	if !finishes {
		return Item{}, errAgain
	}
	buf = buf[:cap(buf)]
	r, err := d.read(key, buf, false, usual)
	if err == nil && r.exceeds(len(buf)) {
		r, buf, err = d.readLarge(key, r, false)
	}
	switch {
	case err != nil:
		return Item{}, err
	case r.kind == KindString:
		return r.item(Bytes(buf[:r.n])), nil
	}
	return r.item(scalar(r.kind, r.n)), nil
}

// readLarge reads a value that r found too long, and that may yet grow.
func (d *Dict) readLarge(key string, r reading, stale bool) (_ reading, buf []byte, err error) {
	for err == nil && r.exceeds(len(buf)) {
		buf = r.buffer(buf)
		r, err = d.read(key, buf, stale, resuming)
	}
	return r, buf, err
}

// reading is a value as it was read. A string is in the reader's buffer, if it
// fits there.
type reading struct {
	n     uint64 // a string's length, or the bits of any other value
	flags uint32
	kind  Kind
	stale bool
}

func (r reading) exceeds(size int) bool { return r.kind == KindString && r.n > uint64(size) }

// buffer returns one that r fits. After a try that failed it is generous, so
// that a growing value cannot outrun its reader.
func (r reading) buffer(failed []byte) []byte { return make([]byte, max(int(r.n), 2*len(failed))) }

func (r reading) item(v Value) Item { return Item{Value: v, Flags: r.flags, Stale: r.stale} }

// copy returns the value, and leaves buf alone.
func (r reading) copy(buf []byte) Value {
	if r.kind == KindString {
		return String(string(buf[:r.n]))
	}
	return scalar(r.kind, r.n)
}

// own returns the value, which takes buf over.
func (r reading) own(buf []byte) Value {
	if r.kind == KindString {
		return String(region.AsString(buf[:r.n]))
	}
	return scalar(r.kind, r.n)
}

// fetch reads the value of an object. It needs no lock to be safe.
func (s *shard) fetch(at ref, buf []byte) (r reading, ok bool) {
	var b body
	if !s.openValue(&b, at) {
		return r, false
	}
	switch r.kind, r.n = b.meta.kind(), uint64(b.valLen); {
	case r.kind == KindList || r.exceeds(len(buf)):
		return r, true
	case r.kind == KindString:
		return r, s.read(&b, buf[:r.n])
	case r.kind == KindNumber && r.n == 8, r.kind == KindBool && r.n == 1:
		var bits [8]byte
		ok = s.read(&b, bits[:r.n])
		r.n = binary.LittleEndian.Uint64(bits[:])
		ok = ok && (r.kind == KindNumber || r.n <= 1)
	}
	return r, ok
}

// reads returns what becomes of access a in a call that only reads.
func (v *view) reads(a access) access {
	if v.lazy {
		return looks
	}
	return a
}

func (d *Dict) read(key string, buf []byte, stale bool, a access) (reading, error) {
	if v := d.view.Load(); v.lazy {
		if r, done := v.readUnlocked(key, buf, stale); done {
			return r, r.err()
		}
		a = looks
	} else if stale {
		a &^= sweeps
	}

	var h hold
	at, err := d.enter(&h, key, a)
	if err != nil {
		return reading{}, err
	}
	var r reading
	if at != 0 {
		e := h.entry(at)
		if expired := h.past(e.stamp); stale || !expired {
			var ok bool
			if r, ok = h.fetch(at, buf); !ok {
				h.r.Fail(region.BadChunk, at)
			}
			r.flags, r.stale = e.flags, expired
			if a == looks {
				h.notice(at)
			}
		}
	}
	switch {
	case r.kind == KindNil:
		h.ctl.misses++
	case r.kind != KindString:
		h.ctl.hits++
	case r.n <= uint64(len(buf)):
		h.ctl.hits++
		h.spendCopying(r.n)
	}
	return r, h.leave(r.err())
}

func (h *hold) spendCopying(bytes uint64) { h.spend(int32(bytes / 512)) }

func (r reading) err() error {
	switch r.kind {
	case KindNil:
		return ErrNotFound
	case KindList:
		return ErrIsList
	}
	return nil
}

// readUnlocked is the reader's side of a sequence lock. All that it reads may
// be half written, freed or moved, and counts only if seq then shows that no
// writer came by. After a few tries it gives up, and its caller queues for the
// lock like any writer: so writers cannot starve it, and a dead one is noticed.
func (v *view) readUnlocked(key string, buf []byte, stale bool) (r reading, done bool) {
	if uint(len(key))-1 >= MaxKeyLen {
		return r, false
	}
	hash := v.hash(key)
	s := v.shard(hash)
	p := region.Pin()
	for try := 0; try < unlockedTries && s.usable(); try++ {
		// An acquire: all that the last writer stored before its release of this
		// value is visible to the loads below, none of which can run ahead of it.
		seq := atomic.LoadUint64(&s.ctl.seq)
		if seq&1 != 0 {
			region.Spin(writerSpin)
			continue
		}
		at := s.find(hash, key)
		r = reading{}
		if e := region.Peek[entry](s.r, at.entry); e != nil {
			t := e.stamp
			if expired := t != s.forever() && t < s.present(); stale || !expired {
				r, at.ok = s.fetch(at.entry, buf)
				r.flags, r.stale = e.flags, expired
			}
		}
		if !s.ctl.still(seq) {
			continue
		}
		if !at.ok {
			break // damage, for the locked path to report
		}
		if r.kind == KindNil {
			v.countAndUnpin(p, miss)
			return r, true
		}
		if s.notice(at.entry); r.exceeds(len(buf)) {
			region.Unpin()
			return r, true
		}
		if v.countAndUnpin(p, hit); r.kind == KindString && r.n > longCopy {
			region.Offer()
		}
		return r, true
	}
	region.Unpin()
	return r, false
}

const (
	unlockedTries = 6
	writerSpin    = 50 // ns; a short write takes about so long
	longCopy      = 64 << 10
)
