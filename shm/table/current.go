package table

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/announce"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/region"
)

// store is the part of a Table that does not depend on the type of its rows.
type store struct {
	d       *dict.Dict
	name    string
	prefix  string
	headKey string

	known  atomic.Pointer[published] // the head as last read, or nil if it had no version
	newest atomic.Int64              // the stamp of the last that had one

	mu      sync.Mutex // guards changing those, and the rest
	torn    string     // a head that had no whole version
	recount time.Time  // when to count its rows again: a dump may still be loading
}

// published is a head whose current version is whole.
type published struct {
	head
	raw       string // as stored
	rowPrefix string
}

var (
	errChanged = errors.New("the head has changed")
	errTorn    = fmt.Errorf("%w: the dump that it came from has only a part of its rows", ErrNotPublished)
)

func (s *store) zone() uint64 { return (*handle.Handle)(s.d).ZoneID() }

// row returns the bytes of a row of p, which may have been replaced by now. It does not
// allocate for the key.
func (s *store) row(p *published, key string) ([]byte, error) {
	if key == "" {
		return nil, dict.ErrEmptyKey
	}
	var room [128]byte
	it, err := s.d.GetInto(region.AsString(append(append(room[:0], p.rowPrefix...), key...)), nil)
	if err != nil {
		return nil, err
	}
	return it.Bytes(), nil
}

// isCurrent reports whether the zone's head is p's.
func (s *store) isCurrent(p *published) bool {
	var room [headLen]byte
	it, err := s.d.GetInto(s.headKey, room[:])
	return err == nil && string(it.Bytes()) == p.raw && p.zone == s.zone()
}

// current returns the published version, or an error that wraps ErrNotPublished.
func (s *store) current() (*published, error) {
	if p := s.known.Load(); p != nil && s.isCurrent(p) {
		return p, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for {
		if p, err := s.readHead(); !errors.Is(err, errChanged) {
			if err == nil || errors.Is(err, ErrNotPublished) {
				s.known.Store(p)
			}
			return p, err
		}
	}
}

func (s *store) readHead() (*published, error) {
	it, err := s.d.Get(s.headKey)
	if errors.Is(err, dict.ErrNotFound) {
		return nil, ErrNotPublished
	} else if err != nil {
		return nil, err
	}
	raw := it.String()
	h, err := parseHead(raw)
	switch known := s.known.Load(); {
	case err != nil:
		return nil, err
	case h.current.id == 0:
		return nil, ErrNotPublished
	case h.zone != s.zone(), h.stamp <= s.newest.Load() && (known == nil || known.raw != raw):
		return nil, s.restore(h, raw)
	}
	s.newest.Store(h.stamp)
	return &published{h, raw, s.rowPrefix(h.current.id)}, nil
}

// restore replaces a head that has come from a dump with one for the version that is whole,
// and then returns errChanged.
func (s *store) restore(h head, raw string) error {
	began, zone := time.Now(), s.zone()
	if raw == s.torn && began.Before(s.recount) {
		return errTorn
	}
	if announce.Load.InProgress(s.d) { // the rest of current may still come
		h.previous = version{}
	}
	found, err := s.survey(s.prefix)
	if err != nil {
		return err
	}
	for _, v := range [...]version{h.current, h.previous} {
		if v.id != 0 && found[s.rowPrefix(v.id)] == v.contents {
			whole := head{zone: zone, stamp: s.stampAfter(h), current: v}
			if _, err := s.d.CompareAndSwap(s.headKey, dict.String(raw), dict.String(whole.encode()), dict.Pinned()); err != nil {
				return err
			}
			return errChanged
		}
	}
	if it, err := s.d.Get(s.headKey); err != nil || it.String() != raw {
		return errChanged // the rows went with a Replace
	}
	s.torn, s.recount = raw, began.Add(10*time.Since(began)) // so that counting takes a tenth of the time
	return errTorn
}

// stampAfter returns the stamp for the head that replaces h.
func (s *store) stampAfter(h head) int64 {
	return max(s.d.Now().UnixNano(), h.stamp+1, s.newest.Load()+1)
}

func (s *store) wrap(err error) error { return fmt.Errorf("table %q: %w", s.name, err) }
