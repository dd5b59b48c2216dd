package dict

import "errors"

// errMismatch says that a key does not have the expected value.
var errMismatch = errors.New("mismatch")

// expect returns nil if the entry at a place, which may be 0, has the value v.
// The zero Value is that of a missing or expired key.
func (h *hold) expect(at ref, v Value) error {
	var buf [8]byte
	kind, data := v.encode(&buf)
	switch live := h.live(at); {
	case live && h.link(at).meta()&isList != 0:
		return ErrIsList
	case !live && kind == KindNil, live && h.holds(at, kind, data):
		return nil
	}
	return errMismatch
}

func swapped(err error) (bool, error) {
	if errors.Is(err, errMismatch) {
		return false, nil
	}
	return err == nil, err
}

// CompareAndSwap stores new as Set would, with only the TTL, Flags and Pinned
// given here, if the value of key equals old. The zero Value as old stands for a
// key that is missing or expired. It fails with ErrIsList for a list.
func (d *Dict) CompareAndSwap(key string, old, new Value, opts ...Option) (bool, error) {
	_, err := d.put(key, new, opts, ifEqual, &old, true)
	return swapped(err)
}

// CompareAndDelete deletes key if its value equals old, as CompareAndSwap
// compares. It reports false for a missing key, whatever old is.
func (d *Dict) CompareAndDelete(key string, old Value) (deleted bool, err error) {
	var h hold
	at, err := d.enter(&h, key, usual)
	if err != nil {
		return false, err
	}
	if !h.live(at) {
		err = errMismatch
	} else if err = h.expect(at, old); err == nil {
		h.wrote()
		h.remove(at)
	}
	return swapped(h.leave(err))
}

// Update replaces the value of key with what fn makes of it, atomically, and
// returns that. fn gets the zero Value for a missing key, and returns it to
// delete the key. An error from fn changes nothing, and is returned.
//
// fn runs outside the lock, and again whenever the value changed meanwhile. The
// options are those of CompareAndSwap.
func (d *Dict) Update(key string, fn func(old Value) (Value, error), opts ...Option) (Value, error) {
	if err := new(options).parse(opts, storeOptions); err != nil {
		return Value{}, err
	}
	for {
		old, err := d.Get(key)
		if err != nil && !errors.Is(err, ErrNotFound) {
			return Value{}, err
		}
		v, err := fn(old.Value)
		done := true
		switch {
		case err != nil:
		case v.Kind() != KindNil:
			done, err = d.CompareAndSwap(key, old.Value, v, opts...)
		case old.Kind() != KindNil:
			done, err = d.CompareAndDelete(key, old.Value)
		}
		if err != nil {
			return Value{}, err
		} else if done {
			return v, nil
		}
	}
}
