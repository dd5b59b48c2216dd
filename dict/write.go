package dict

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/shdict/shdict/internal/region"
)

// Set stores v under key, over whatever was there. It evicts where memory is
// short, and forcible reports that it evicted a live entry. It fails with
// ErrNoMemory only if the entry would not fit even beside the pinned ones alone.
//
// It takes the options TTL, Flags and Pinned, as do the other stores.
func (d *Dict) Set(key string, v Value, opts ...Option) (forcible bool, err error) {
	return d.put(key, v, opts, always, nil, true)
}

// Add is Set, but fails with ErrExists if key is live.
func (d *Dict) Add(key string, v Value, opts ...Option) (forcible bool, err error) {
	return d.put(key, v, opts, ifMissing, nil, true)
}

// Replace is Set, but fails with ErrNotFound if key is missing or expired.
func (d *Dict) Replace(key string, v Value, opts ...Option) (forcible bool, err error) {
	return d.put(key, v, opts, ifLive, nil, true)
}

// SafeSet is Set, but fails with ErrNoMemory rather than evict a live entry.
func (d *Dict) SafeSet(key string, v Value, opts ...Option) error {
	_, err := d.put(key, v, opts, always, nil, false)
	return err
}

// SafeAdd is Add, but fails with ErrNoMemory rather than evict a live entry.
func (d *Dict) SafeAdd(key string, v Value, opts ...Option) error {
	_, err := d.put(key, v, opts, ifMissing, nil, false)
	return err
}

// condition is when a store goes ahead.
type condition uint8

const (
	always condition = iota
	ifMissing
	ifLive
	ifEqual
)

var errValueTooLong = fmt.Errorf("%w: the value is over the limit of 4 GiB", ErrNoMemory)

func checkValue(kind Kind, data string) error {
	switch {
	case kind == KindNil || kind == KindList:
		return ErrBadValueType
	case uint64(len(data)) > MaxValueLen:
		return errValueTooLong
	}
	return nil
}

func (d *Dict) put(key string, v Value, opts []Option, when condition, expected *Value, evicts bool) (bool, error) {
	var (
		o   options
		buf [8]byte
	)
	kind, data := v.encode(&buf)
	if err := checkValue(kind, data); err != nil {
		return false, err
	}
	if len(opts) > 0 {
		if err := o.parse(opts, storeOptions); err != nil {
			return false, err
		}
	}
	if (when == always || when == ifLive) && d.view.Load().quickStore(key, data, kindBits(kind)|o.pin(), o.flags, o.ttl) {
		return false, nil
	}
	p := putting{effort{evicts: evicts}, key, data, kindBits(kind) | o.pin(), o.flags, o.ttl, when, expected}
	if err := d.tryPut(&p, usual); !again(err) {
		return p.forcible, err
	}
	return d.putAgain(p)
}

// putting is a store in progress.
type putting struct {
	effort
	key, data string
	meta      meta
	flags     uint32
	ttl       uint64
	when      condition
	expected  *Value
}

func (d *Dict) putAgain(p putting) (forcible bool, err error) {
	p.census = new(census)
	for err = errAgain; again(err); {
		err = d.tryPut(&p, resuming)
	}
	return p.forcible, err
}

func (d *Dict) tryPut(p *putting, a access) error {
	var h hold
	old, err := d.enter(&h, p.key, a)
	if err != nil {
		return err
	}
	if p.needsCensus {
		old, err = h.takeCensus(p.census, p.key, old)
	}
	switch {
	case err != nil, p.when == always:
	case p.when == ifMissing && h.live(old):
		err = ErrExists
	case p.when == ifLive && !h.live(old):
		err = ErrNotFound
	case p.when == ifEqual:
		err = h.expect(old, *p.expected)
	}
	if err == nil {
		err = h.store(old, p.key, p.data, p.meta, p.flags, h.after(p.ttl), &p.effort)
	}
	return h.finish(&p.effort, err)
}

// store writes an entry of kind and pin m in the place of old, which may be 0.
func (h *hold) store(old ref, key, data string, m meta, flags uint32, t stamp, ef *effort) error {
	if n := len(key) + len(data); old != 0 && n <= lenMask {
		if h.link(old).meta() == roleEntry|m|meta(len(key))<<keyLenShift|meta(len(data))<<valLenShift {
			if own := h.r.Bytes(old+entryWords, uint32(n)); own != nil {
				h.wrote()
				h.r.Overwrite(own[len(key):], data)
				h.relabel(old, flags, t)
				return nil
			}
		}
	}

	sh := h.shapeOf(roleEntry|m, len(key), len(data))
	h.keep = old
	if err := h.room(ef, true, sh); err != nil {
		return err
	}
	h.wrote()
	if at := h.build(sh, key, data); at != 0 {
		e := h.entry(at)
		e.hash, e.flags, e.stamp = h.hash, flags, t
		h.install(at, key, h.keep)
	}
	return nil
}

// relabel gives an entry new flags and a new expiry.
func (s *shard) relabel(at ref, flags uint32, t stamp) {
	e := s.entry(at)
	if e.flags != flags {
		s.r.Set(&e.flags, flags)
	}
	s.restamp(at, e, t)
}

// Delete removes key. It succeeds on a missing key too.
func (d *Dict) Delete(key string) error {
	var h hold
	at, err := d.enter(&h, key, changes|sweeps)
	if err != nil {
		return err
	}
	if at != 0 {
		h.wrote()
		h.remove(at)
	}
	return h.leave(nil)
}

var errNeedsInit = invalid("the options TTL and Pinned of Incr need Init")

// Incr adds delta to the number under key, keeps its expiry and flags, and
// returns the sum. It fails with ErrNotNumber for any other value.
//
// If key is missing or expired it fails with ErrNotFound; or, given Init, it
// stores that plus delta as Set would. Only then do TTL and Pinned apply.
func (d *Dict) Incr(key string, delta float64, opts ...Option) (n float64, forcible bool, err error) {
	var o options
	if len(opts) > 0 {
		if err := o.parse(opts, incrOptions); err != nil {
			return 0, false, err
		}
		if o.given&optInit == 0 {
			return 0, false, errNeedsInit
		}
	}
	if n, done := d.view.Load().quickIncr(key, delta); done {
		return n, false, nil
	}
	ef := effort{evicts: true}
	for a := usual; ; a = resuming {
		var h hold
		at, err := d.enter(&h, key, a)
		if err != nil {
			return 0, ef.forcible, err
		}
		n, err = h.incr(at, key, delta, &o, &ef)
		if err = h.finish(&ef, err); err == nil {
			return n, ef.forcible, nil
		} else if !again(err) {
			return 0, ef.forcible, err
		}
	}
}

func (h *hold) incr(at ref, key string, delta float64, o *options, ef *effort) (float64, error) {
	var (
		n     float64
		m     meta
		flags uint32
		t     stamp
	)
	switch {
	case h.live(at):
		e := h.entry(at)
		r, ok := h.fetch(at, nil)
		if !ok {
			h.r.Fail(region.BadChunk, at)
		}
		if r.kind != KindNumber {
			return 0, ErrNotNumber
		}
		n, m, flags, t = math.Float64frombits(r.n), e.meta()&pinned, e.flags, e.stamp
	case o.given&optInit != 0:
		n, m, t = o.init, o.pin(), h.after(o.ttl)
	default:
		return 0, ErrNotFound
	}
	n += delta
	var buf [8]byte
	binary.LittleEndian.PutUint64(buf[:], math.Float64bits(n))
	return n, h.store(at, key, region.AsString(buf[:]), kindBits(KindNumber)|m, flags, t, ef)
}
