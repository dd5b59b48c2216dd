package dict

import (
	"errors"

	"github.com/shdict/shdict/internal/shard"
)

func swapped(err error) (bool, error) {
	if errors.Is(err, shard.ErrMismatch) {
		return false, nil
	}
	return err == nil, err
}

// CompareAndSwap stores new as Set would, with the options given
// here, if the value of key equals old. The zero Value as old stands for a
// key that is missing or expired. It fails with ErrIsList for a list.
func (d *Dict) CompareAndSwap(key string, old, new Value, opts ...Option) (bool, error) {
	var buf [8]byte
	expected := old.encode(&buf)
	_, err := d.store(key, new, opts, &shard.Write{Evict: true, If: shard.IfEqual, Old: &expected})
	return swapped(err)
}

// CompareAndDelete deletes key if its value equals old, as CompareAndSwap
// compares. It reports false for a missing key, whatever old is.
func (d *Dict) CompareAndDelete(key string, old Value) (deleted bool, err error) {
	var buf [8]byte
	for expected := old.encode(&buf); ; {
		s, hash := d.handle().Route(key)
		if err := s.DeleteIf(key, hash, &expected); !d.handle().Retry(s, &err) {
			return swapped(err)
		}
	}
}

// Update replaces the value of key with what fn makes of it, atomically, and
// returns that. fn gets the zero Value for a missing key, and returns it to
// delete the key. An error from fn changes nothing, and is returned.
//
// fn runs outside the lock, and again whenever the value changed meanwhile. The
// options are those of Set: without Keep, the key loses its TTL, flags and pin.
func (d *Dict) Update(key string, fn func(old Value) (Value, error), opts ...Option) (Value, error) {
	if _, err := parse(opts, storeOptions, new(shard.Write)); err != nil {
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
		default:
			_, err = d.CompareAndDelete(key, Value{}) // deletes nothing, but cancels a load
		}
		if err != nil {
			return Value{}, err
		} else if done {
			return v, nil
		}
	}
}
