package snapshot

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/units"
)

var errExpired = errors.New("expired")

type storer struct {
	d      *dict.Dict
	unfit  func(line int, key string, cause error)
	stop   context.Context // unless nil, its end stops a list
	evicts bool            // a value other than a list may evict
	report Report
	opts   [3]dict.Option
	pins   map[string]bool // the zone's pinned keys; nil until a list replaces a key
}

func (s *storer) store(line int, r *record) error {
	s.report.Ahead = max(s.report.Ahead, r.ahead)
	began := time.Now()
	endless := r.expires.Sub(began) == math.MaxInt64
	if endless {
		r.expires = time.Time{}
	}
	var err error
	switch {
	case !r.expires.IsZero() && !r.expires.After(began):
		err = errExpired
	case r.long != nil && r.long.size > s.d.Capacity():
		err = fmt.Errorf("%w: the value is larger than the zone (use a larger zone)", dict.ErrNoMemory)
	case r.isList():
		err = s.replaceWithList(r)
	default:
		err = s.put(r)
	}
	if err == nil {
		err = s.retime(r, began)
	}
	switch {
	case err == nil:
		if s.report.Stored++; endless {
			s.report.Endless++
		}
		if s.pins != nil && (r.pinned || s.pins[r.key]) {
			s.pins[r.key] = r.pinned
		}
	case errors.Is(err, errExpired):
		s.report.Expired++
	case errors.Is(err, dict.ErrNoMemory):
		if s.report.Unfit++; s.unfit != nil {
			s.unfit(line, r.key, err)
		}
	default:
		return err
	}
	return nil
}

// retime sets the expiry again after a write that was held up, whose TTL has run
// only from its end.
func (s *storer) retime(r *record, began time.Time) error {
	const prompt, tries = 500 * time.Microsecond, 8
	for try := 0; try < tries && !r.expires.IsZero() && time.Since(began) > prompt; try++ {
		began = time.Now()
		if err := s.d.Expire(r.key, max(r.expires.Sub(began), 1)); err != nil && !errors.Is(err, dict.ErrNotFound) {
			return err
		}
	}
	return nil
}

// options are those of a write that happens now.
func (r *record) options(opts []dict.Option) ([]dict.Option, error) {
	if !r.expires.IsZero() {
		ttl := time.Until(r.expires)
		if ttl <= 0 {
			return nil, errExpired
		}
		opts = append(opts, dict.TTL(ttl))
	}
	if r.flags != 0 {
		opts = append(opts, dict.Flags(r.flags))
	}
	if r.pinned {
		opts = append(opts, dict.Pinned())
	}
	return opts, nil
}

// put stores r. It leaves no part of a list that does not fit.
func (s *storer) put(r *record) error {
	if r.isList() {
		return s.putList(r)
	}
	return r.each(func(v dict.Value) error {
		opts, err := r.options(s.opts[:0])
		if err != nil {
			return err
		}
		if s.evicts {
			_, err = s.d.Set(r.key, v, opts...)
			return err
		}
		return s.d.SafeSet(r.key, v, opts...)
	})
}

func (s *storer) putList(r *record) error {
	if err := s.d.Delete(r.key); err != nil {
		return err
	}
	h := (*handle.Handle)(s.d)
	target, _ := h.Route(r.key)
	size := target.NewListSize(r.key)
	var refusal error // after it, elements are only measured
	err := r.each(func(v dict.Value) error {
		if v.Kind() == dict.KindString {
			size.Add(len(v.String()))
		} else {
			size.Add(8)
		}
		// Looking at the clock each time keeps the tail of a list that expires
		// meanwhile from starting a new one.
		opts, err := r.options(s.opts[:0])
		if err == nil && s.stop != nil {
			err = context.Cause(s.stop)
		}
		if err != nil || refusal != nil {
			return err
		}
		if _, err = s.d.RPush(r.key, v, opts...); errors.Is(err, dict.ErrNoMemory) {
			refusal = err
			return s.d.Delete(r.key) // others should not go without the room meanwhile
		}
		return err
	})
	if err != nil {
		return cmp.Or(s.d.Delete(r.key), err)
	}
	need, room := size.Bytes()
	if refusal == nil || need <= room {
		return refusal
	} else if shards := h.Layout().Shards; shards > 1 {
		return fmt.Errorf("%w: a list must fit in one shard, but it needs %s and each of the %d shards has room for %s (use fewer shards, or a larger zone)",
			dict.ErrNoMemory, units.Size(need), shards, units.Size(room))
	}
	return fmt.Errorf("%w: the list needs %s, and the zone has room for %s when it is empty (use a larger zone)", dict.ErrNoMemory, units.Size(need), units.Size(room))
}

// replaceWithList gives a list what SafeSet gives other values: where it does
// not fit, the key keeps what it held.
func (s *storer) replaceWithList(r *record) error {
	old, err := s.current(r.key)
	if err != nil {
		return err
	}
	if err = s.put(r); err != nil && old != nil {
		if undoErr := (&storer{d: s.d}).put(old); undoErr != nil && !errors.Is(undoErr, errExpired) {
			return fmt.Errorf("the list was not stored, and the key's old value could not be put back: %s", undoErr.Error())
		}
	}
	return err
}

// current returns what a key holds, or nil.
func (s *storer) current(key string) (*record, error) {
	r := &record{key: key}
	item, err := s.d.Get(key)
	r.value, r.flags = item.Value, item.Flags
	if errors.Is(err, dict.ErrIsList) {
		if r.list, err = s.d.LRange(key, 0, -1); err == nil && len(r.list) == 0 {
			return nil, nil
		}
	}
	var ttl time.Duration
	if err == nil {
		ttl, err = s.d.TTL(key)
	}
	switch {
	case errors.Is(err, dict.ErrNotFound):
		return nil, nil
	case err != nil:
		return nil, err
	case ttl != 0:
		r.expires = time.Now().Add(ttl)
	}
	// Only a scan shows pins, so one scan serves the whole load.
	if s.pins == nil {
		s.pins = map[string]bool{}
		for e, err := range s.d.Scan("") {
			if err != nil {
				return nil, err
			}
			if e.Pinned {
				s.pins[e.Key] = true
			}
		}
	}
	r.pinned = s.pins[key]
	return r, nil
}
