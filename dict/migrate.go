package dict

import (
	"errors"
	"fmt"
	"strings"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/slab"
)

// migration copies a frozen zone into a new one, coldest first, so that where
// room runs out the new zone's own eviction keeps the warmest.
type migration struct {
	to    *Dict
	buf   []byte
	unfit int
}

func migrate(from, to *segment.View) (dropped int, err error) {
	source, err := over(from)
	if err != nil {
		return 0, err
	}
	var m migration
	if m.to, err = over(to); err != nil {
		return 0, err
	}
	// Taking each lock once waits out the calls that passed the gate, and rolls
	// back the dead. Nothing changes after that, and we read without the locks.
	var total counters
	if err := source.eachShard(looks, func(*view) {}, func(h *hold) error {
		total.add(h.ctl.counters)
		return nil
	}); err != nil {
		return 0, err
	}
	v := source.view.Load()
	if err := m.copyAll(v, false); err != nil {
		return 0, err
	}
	if v.lazy {
		if err := m.copyAll(v, true); err != nil {
			return 0, err
		}
	}

	dropped = m.unfit
	shards := m.to.view.Load().shards
	for i := range shards {
		s := &shards[i]
		dropped += int(s.ctl.evictions)
		s.ctl.counters, s.ctl.flushedAt = counters{}, uint64(s.present()&never)
	}
	total.evictions += uint64(dropped)
	shards[0].ctl.counters = total
	return dropped, nil
}

// copyAll copies the entries that lazy reads have noticed, or the others. Shards
// have no common order, so it advances through all of them in step.
func (m *migration) copyAll(v *view, noticed bool) error {
	const steps = 1024
	last := make([]ref, len(v.shards))
	for i := range last {
		last[i] = lruAt
	}
	for step := range int64(steps) {
		for i := range v.shards {
			s := &v.shards[i]
			n := min(int64(s.root.lru.word), s.mostEntries())
			for range n*(step+1)/steps - n*step/steps {
				at := s.link(last[i]).next
				if l := region.Peek[link](s.r, at); l == nil || l.prev != last[i] || !l.meta().isLive() {
					return s.damage(region.Flaw{What: "the LRU is broken", At: last[i]})
				}
				if last[i] = at; s.noticed(at) == noticed {
					if err := m.copyEntry(s, at); err != nil {
						return err
					}
				}
			}
			if step == steps-1 && s.link(last[i]).next != lruAt {
				return s.damage(region.Flaw{What: "the LRU is longer than its count", At: last[i]})
			}
		}
	}
	return nil
}

// load returns an object's key and value, in m.buf.
func (m *migration) load(s *shard, at ref) (key, data string, err error) {
	var b body
	if s.open(&b, at) && b.wellTyped() {
		n := int(b.keyLen) + int(b.valLen)
		if cap(m.buf) < n {
			m.buf = make([]byte, n)
		}
		if s.read(&b, m.buf[:n]) {
			return region.AsString(m.buf[:b.keyLen]), region.AsString(m.buf[b.keyLen:n]), nil
		}
	}
	return "", "", s.damage(region.Flaw{What: "an entry cannot be read", At: at})
}

func (m *migration) copyEntry(s *shard, at ref) error {
	e := s.entry(at)
	key, data, err := m.load(s, at)
	if err != nil {
		return err
	}
	if s.view.hash(key) != e.hash { // or it could overwrite another
		return s.damage(region.Flaw{What: "an entry's hash does not match its key", At: at})
	}
	// The new shards are in epoch 1.
	t := 1<<epochShift | e.stamp&never
	if e.stamp>>epochShift != s.forever()>>epochShift {
		t = min(e.stamp&never, stamp(s.ctl.flushedAt)&never)
	}
	live := e.stamp == s.forever() || e.stamp >= s.present()

	if e.meta()&isList != 0 {
		key = strings.Clone(key) // m.buf is for the elements
		err = m.copyList(s, at, key, t, live)
	} else {
		err = m.write(key, func(h *hold, old ref, ef *effort) error {
			ef.evicts = live
			return h.store(old, key, data, e.meta()&(kindField|pinned), e.flags, t, ef)
		})
	}
	switch {
	case !errors.Is(err, ErrNoMemory):
		return err
	case live && e.meta()&pinned != 0:
		return fmt.Errorf("%w: the pinned entries do not fit in the new size", err)
	case live:
		m.unfit++
	}
	return m.to.Delete(key) // half a list
}

// write runs a step in the new zone until it is done. It does not sweep: the
// expired entries are part of the contents.
func (m *migration) write(key string, step func(h *hold, at ref, ef *effort) error) error {
	var ef effort
	for {
		var h hold
		at, err := m.to.enter(&h, key, resuming)
		if err != nil {
			return err
		}
		if err = h.finish(&ef, step(&h, at, &ef)); !again(err) {
			return err
		}
	}
}

func (m *migration) copyList(s *shard, at ref, key string, t stamp, live bool) error {
	var o options
	if s.link(at).meta()&pinned != 0 {
		o.given = optPinned
	}
	// First weigh it, lest it evict all the rest and then not fit.
	to := m.to.view.Load()
	target := to.shard(to.hash(key))
	var all slab.Demand
	target.want(&all, target.shapeOf(roleEntry|isList, len(key), 0), 1)
	err := m.eachElement(s, at, func(_ meta, data string) error {
		target.want(&all, target.shapeOf(roleElement, 0, len(data)), 1)
		return nil
	})
	if err == nil {
		err = m.write(key, func(h *hold, _ ref, ef *effort) error {
			if h.pool.Alone(&all) > h.pages-sparePages || live && !h.pinsAllow(ef, false, &all) {
				return ErrNoMemory
			}
			return nil
		})
	}
	first := true
	if err == nil {
		err = m.eachElement(s, at, func(kind meta, data string) error {
			defer func() { first = false }()
			return m.write(key, func(h *hold, list ref, ef *effort) (err error) {
				if h.keep, ef.evicts = list, live; first {
					return h.startList(key, kind, data, &o, ef)
				}
				_, err = h.extendList(kind, data, back, ef)
				return err
			})
		})
	}
	if err != nil {
		return err
	}
	return m.write(key, func(h *hold, list ref, _ *effort) error {
		h.restamp(list, h.entry(list), t)
		return nil
	})
}

func (m *migration) eachElement(s *shard, at ref, fn func(kind meta, data string) error) error {
	ring := at + entryWords
	for prev, element := ring, s.link(ring).next; element != ring; prev, element = element, s.link(element).next {
		l := region.Peek[link](s.r, element)
		if l == nil || l.prev != prev || l.meta().role() != roleElement {
			return s.damage(region.Flaw{What: "a list is broken", At: prev})
		}
		_, data, err := m.load(s, element)
		if err == nil {
			err = fn(l.meta()&kindField, data)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
