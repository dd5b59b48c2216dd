package dict

import (
	"time"

	"github.com/shdict/shdict/internal/shard"
)

// Set stores v under key, over whatever was there. It evicts where memory is
// short, and forcible reports that it evicted a live entry. It fails with
// ErrNoMemory only if the entry would not fit even beside the pinned ones alone.
//
// It takes the options TTL, Flags, Pinned and Keep, as do the other stores.
func (d *Dict) Set(key string, v Value, opts ...Option) (forcible bool, err error) {
	return d.store(key, v, opts, &shard.Write{Evict: true})
}

// Add is Set, but fails with ErrExists if key is live.
func (d *Dict) Add(key string, v Value, opts ...Option) (forcible bool, err error) {
	return d.store(key, v, opts, &shard.Write{Evict: true, If: shard.IfMissing})
}

// Replace is Set, but fails with ErrNotFound if key is missing or expired.
func (d *Dict) Replace(key string, v Value, opts ...Option) (forcible bool, err error) {
	return d.store(key, v, opts, &shard.Write{Evict: true, If: shard.IfLive})
}

// SafeSet is Set, but fails with ErrNoMemory rather than evict a live entry.
func (d *Dict) SafeSet(key string, v Value, opts ...Option) error {
	_, err := d.store(key, v, opts, &shard.Write{})
	return err
}

// SafeAdd is Add, but fails with ErrNoMemory rather than evict a live entry.
func (d *Dict) SafeAdd(key string, v Value, opts ...Option) error {
	_, err := d.store(key, v, opts, &shard.Write{If: shard.IfMissing})
	return err
}

func (d *Dict) store(key string, v Value, opts []Option, w *shard.Write) (forcible bool, err error) {
	var buf [8]byte
	stored := v.encode(&buf)
	if err := checkValue(stored); err != nil {
		return false, err
	}
	if len(opts) == 1 && opts[0].kind == optTTL && int64(opts[0].n) >= 0 { // by far the most common
		w.TTL = millis(time.Duration(opts[0].n))
	} else if len(opts) > 0 {
		if _, err := parse(opts, storeOptions, w); err != nil {
			return false, err
		}
	}
	for {
		d.handle().Note(key)
		route := d.handle().Router()
		hash := route.Hash(key)
		s := route.Shard(hash)
		if err := s.Store(key, hash, stored, w); !d.handle().Retry(s, &err) {
			return w.Forcible, err
		}
	}
}

func checkValue(v shard.Value) error {
	switch {
	case v.Kind == shard.KindNil || v.Kind == shard.KindList:
		return ErrBadValueType
	case uint64(len(v.Data)) > MaxValueLen:
		return errValueTooLong
	}
	return nil
}

// Delete removes key. It succeeds on a missing key too.
func (d *Dict) Delete(key string) error {
	for {
		d.handle().Note(key)
		route := d.handle().Router()
		hash := route.Hash(key)
		s := route.Shard(hash)
		if err := s.Delete(key, hash); !d.handle().Retry(s, &err) {
			return err
		}
	}
}

// GetAndDelete is Get, and removes key in the same step: of all callers, one gets a
// single-use token. It leaves a list alone.
func (d *Dict) GetAndDelete(key string) (Item, error) {
	var buf []byte
	for {
		s, hash := d.handle().Route(key)
		if r, err := s.Take(key, hash, &buf); err == nil {
			return item(r, buf, 0), nil
		} else if !d.handle().Retry(s, &err) {
			return Item{}, err
		}
	}
}

// Incr adds delta to the number under key, keeps its expiry and flags, and
// returns the sum. It fails with ErrNotNumber for any other value.
//
// If key is missing or expired it fails with ErrNotFound; or, given Init, it
// stores that plus delta as Set would. Only then do TTL and Pinned apply.
func (d *Dict) Incr(key string, delta float64, opts ...Option) (n float64, forcible bool, err error) {
	w, init := shard.Write{Evict: true, If: shard.IfLive}, 0.0
	if len(opts) > 0 {
		if init, err = parse(opts, incrOptions, &w); err != nil {
			return 0, false, err
		} else if w.If == shard.IfLive {
			return 0, false, errNeedsInit
		}
	}
	for {
		d.handle().Note(key)
		route := d.handle().Router()
		hash := route.Hash(key)
		s := route.Shard(hash)
		if n, err := s.Incr(key, hash, delta, init, &w); err == nil {
			return n, w.Forcible, nil
		} else if !d.handle().Retry(s, &err) {
			return 0, w.Forcible, err
		}
	}
}

// Expire makes key expire after ttl from now, or never if that is 0. As in
// OpenResty, it revives an entry that has timed out or was flushed and is still there.
// To extend a session, use Touch.
func (d *Dict) Expire(key string, ttl time.Duration) error { return d.expire(key, ttl, true) }

// Touch is Expire for a live key only, and otherwise fails with ErrNotFound.
func (d *Dict) Touch(key string, ttl time.Duration) error { return d.expire(key, ttl, false) }

func (d *Dict) expire(key string, ttl time.Duration, revive bool) error {
	if ttl < 0 {
		return errNegativeTTL
	}
	for {
		s, hash := d.handle().Route(key)
		if err := s.Expire(key, hash, millis(ttl), revive); !d.handle().Retry(s, &err) {
			return err
		}
	}
}
