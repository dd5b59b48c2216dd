package dict

import (
	"errors"
	"math"
	"slices"

	"github.com/shdict/shdict/internal/region"
)

// walk goes through a shard's LRU from the cold end, with pauses.
type walk struct {
	last ref   // the last entry passed, or the ring's sentinel
	left int64 // steps; entries that keep being warmed could lead it on for ever
}

// errAstray says that a walk cannot go on in LRU order.
var errAstray = errors.New("astray")

func (h *hold) startWalk() walk {
	return walk{last: lruAt, left: 2*min(int64(h.root.lru.word), h.mostEntries()) + 1}
}

// next returns the entry after w.last, or 0 at the warm end. Its errors are
// errAgain and errAstray.
func (h *hold) next(w *walk) (ref, error) {
	if h.tired() {
		if err := h.rest(w, func() {}); err != nil {
			return 0, err
		}
	}
	at := h.link(w.last).next
	if l := h.link(at); l.prev != w.last || at != lruAt && !l.meta().isLive() {
		h.r.Fail(region.BadRing, at)
	}
	switch w.left--; {
	case h.r.Failed():
		return 0, errAgain
	case at == lruAt:
		return 0, nil
	case w.left < 0:
		return 0, errAstray
	}
	return at, nil
}

// rest pauses a walk. The shard has one hand to keep a place with, and the walk
// that paused last has it. The others go on only if nothing has changed.
func (h *hold) rest(w *walk, fn func()) error {
	ticket, seq := h.root.walker+1, h.seq
	h.r.Set(&h.root.walker, ticket)
	h.r.Link(&h.root.hands[walkHand], w.last)
	h.r.Commit()
	if !h.pauseFor(fn) {
		return errAgain
	}
	if h.root.walker == ticket {
		w.last = h.root.hands[walkHand]
	} else if h.seq != seq {
		return errAstray
	}
	return nil
}

// DefaultMaxKeys is the count that OpenResty's get_keys takes when given none.
const DefaultMaxKeys = 1024

// A listing of up to orderedKeys comes in LRU order, unless writers and other walks
// together lead it astray orderedTries times.
const (
	orderedKeys  = 4096
	orderedTries = 16
)

// GetKeys returns up to max live keys, or all if max is 0. Up to 4,096 come
// coldest first, shard by shard; a longer listing comes in any order. Others
// keep working meanwhile, and the LRU is not disturbed.
func (d *Dict) GetKeys(max int) ([]string, error) {
	if max < 0 {
		return nil, errNegativeCount
	}
	if max == 0 {
		max = math.MaxInt
	}
	b := newBatch(64, 4096)
	for range orderedTries {
		keys, err := d.coldestKeys(b, min(max, orderedKeys+1))
		if len(keys) > orderedKeys {
			break
		} else if !errors.Is(err, errAstray) {
			return keys, err
		}
		b = newBatch(min(max, orderedKeys+1), cap(b.data)+16*min(max, orderedKeys)) // to pause less
	}
	// Garbage would start the collector, whose threads may displace this one while
	// it holds the lock. So the keys are gathered as text, and cut up at the end.
	var (
		texts   []string
		lengths []uint16
	)
	err := d.eachBatch("", false, func(b *batch) bool {
		b.truncate(max - len(lengths))
		for _, r := range b.rows {
			lengths = append(lengths, uint16(r.value-r.key))
		}
		if len(b.rows) > 0 {
			texts = append(texts, string(b.data))
		}
		return len(lengths) < max
	})
	if err != nil {
		return nil, err
	}
	keys, text := make([]string, len(lengths)), ""
	for i, n := range lengths {
		if len(text) < int(n) {
			text, texts = texts[0], texts[1:]
		}
		keys[i], text = text[:n], text[n:]
	}
	return keys, nil
}

func (d *Dict) coldestKeys(b *batch, limit int) ([]string, error) {
	changed := false
	err := d.eachShard(looks, func(*view) { b.reset() }, func(h *hold) error {
		seq, w := h.seq, h.startWalk()
		for len(b.rows) < limit {
			at, err := h.next(&w)
			switch {
			case at == 0:
				changed = changed || h.seq != seq
				return err
			case !h.live(at):
				h.spend(costVisit)
			case b.add(h, at, false):
				h.spend(1) // so that a whole ordered listing fits in one hold
			default:
				if err := h.rest(&w, b.grow); err != nil {
					return err
				}
				continue
			}
			w.last = at
		}
		changed = changed || h.seq != seq
		return nil
	})
	if err != nil {
		return nil, err
	}
	keys := make([]string, len(b.rows))
	for i, r := range b.rows {
		keys[i] = b.key(r)
	}
	if !changed || len(keys) > orderedKeys {
		return keys, nil
	}
	// A key that was warmed during a pause may have been met twice.
	met := make(map[string]bool, len(keys))
	keys = slices.DeleteFunc(keys, func(key string) bool {
		twice := met[key]
		met[key] = true
		return twice
	})
	if len(keys) < len(b.rows) && len(b.rows) == limit {
		return nil, errAstray // and took the place of another
	}
	return keys, nil
}
