package dict

import (
	"math"
	"time"

	"github.com/shdict/shdict/internal/region"
)

// stamp orders expiry. An entry has expired if its stamp is below the present's.
// So FlushAll, which only raises the shard's epoch, expires every entry and
// brings every mark due with one store.
//
//	63         44 43                                    0
//	+------------+---------------------------------------+
//	| epoch      | last live millisecond, or all ones    |
//	+------------+---------------------------------------+
type stamp uint64

const (
	epochShift       = 44
	never      stamp = 1<<epochShift - 1
	lastEpoch        = 1<<(64-epochShift) - 1
)

// forever returns the stamp of a live entry without a TTL.
func (s *shard) forever() stamp { return stamp(s.root.epoch)<<epochShift | never }

// present reads the clock.
func (s *shard) present() stamp {
	return s.forever()&^never | stamp(min(max(s.view.Now(), 0), int64(never/2)))
}

// now returns the present, which stands still for a hold.
func (h *hold) now() stamp {
	if h.clock == 0 {
		h.clock = h.present()
	}
	return h.clock
}

// past reports whether t has expired. It reads the clock only if it has to.
func (h *hold) past(t stamp) bool { return t != h.forever() && t < h.now() }

// live reports whether there is an entry at a place, and it has not expired.
func (h *hold) live(at ref) bool { return at != 0 && !h.past(h.entry(at).stamp) }

// after returns the stamp for a TTL in milliseconds.
func (h *hold) after(ttl uint64) stamp {
	if ttl == 0 {
		return h.forever()
	}
	return h.deadline(h.now(), ttl)
}

func (s *shard) deadline(now stamp, ttl uint64) stamp { return min(now+stamp(ttl), s.forever()-1) }

// left returns the time left to a stamp: 0 only for never, negative if expired.
func (h *hold) left(t stamp) time.Duration {
	if t == h.forever() {
		return 0
	}
	now, deadline := h.now(), t&never
	if t>>epochShift != now>>epochShift {
		deadline = min(deadline, stamp(h.ctl.flushedAt)&never)
	}
	ms := int64(deadline) - int64(now&never)
	if t < now {
		ms = min(ms, -1)
	} else {
		ms = max(ms, 1)
	}
	const limit = int64(math.MaxInt64 / time.Millisecond)
	return time.Duration(max(min(ms, limit), -limit)) * time.Millisecond
}

// restamp changes an entry's expiry.
func (s *shard) restamp(at ref, e *entry, t stamp) {
	if t == e.stamp {
		return
	}
	if t < e.stamp {
		s.lowerMark(at, t)
	}
	s.r.Set64((*uint64)(&e.stamp), uint64(t))
}

// expel frees an expired entry, and commits.
func (h *hold) expel(at ref) bool {
	h.ctl.expirations++
	return h.remove(at)
}

// sweep frees up to n expired entries from the cold end, and reports whether it
// freed any.
func (h *hold) sweep(n int) (freed bool) {
	for ; n > 0; n-- {
		coldest := h.root.lru.next
		if coldest == lruAt || h.live(coldest) || !h.expel(coldest) {
			break
		}
		freed = true
	}
	return freed
}

// Marks form a tree. A page's mark is at most the stamp of each entry in it, and
// each mark above is at most the markFanout below it. A mark that is too low is
// harmless, so none goes through the journal: a mark is lowered before the
// entry's transaction commits, and raised only from what has been committed.
const markFanout = 16

// markLevels returns the length of each level, from the pages' up to the top.
func markLevels(pages int) []int {
	levels := []int{pages}
	for pages > 1 {
		pages = (pages + markFanout - 1) / markFanout
		levels = append(levels, pages)
	}
	return levels
}

func (s *shard) topMark() stamp { return s.marks[len(s.marks)-1][0] }

// resetMarks sets all marks, from the top down.
func (s *shard) resetMarks(t stamp) {
	for level := len(s.marks) - 1; level >= 0; level-- {
		for i := range s.marks[level] {
			s.marks[level][i] = t
			region.Stored()
		}
	}
}

// lowerMark accounts for an entry of stamp t at a place. No mark is above
// forever, so most entries need nothing.
func (s *shard) lowerMark(at ref, t stamp) {
	page, ok := s.pool.PageOf(at)
	if !ok || t == s.forever() || s.marks[0][page] <= t {
		return
	}
	for level := len(s.marks) - 1; level >= 0; level-- {
		if mark := &s.marks[level][page>>(4*level)]; t < *mark {
			*mark = t
			region.Stored()
		}
	}
}

// duePage returns a page that may hold an expired entry, if there is one. On its
// way down it raises the marks that have no due mark below them.
func (h *hold) duePage() (page int, ok bool) {
	top := len(h.marks) - 1
	for level, i := top, 0; level <= top; {
		if !h.past(h.marks[level][i]) {
			level, i = level+1, i/markFanout
			continue
		}
		if level == 0 {
			return i, true
		}
		below := h.marks[level-1][i*markFanout:]
		lowest, at := h.forever(), 0
		for j, mark := range below[:min(markFanout, len(below))] {
			if mark < lowest {
				lowest, at = mark, j
			}
		}
		h.marks[level][i] = lowest
		region.Stored()
		h.spend(costVisit)
		if h.past(lowest) {
			level, i = level-1, i*markFanout+at
		}
	}
	return 0, false
}

// reap frees the expired entries of one due page, at most limit, and reports
// whether there was such a page.
func (h *hold) reap(limit int) (freed int, ok bool) {
	page, ok := h.duePage()
	if !ok {
		return 0, false
	}
	lowest := h.forever()
	for at := range h.pool.Chunks(page) {
		h.spend(1)
		e := h.entry(at)
		if !e.meta().isLive() {
			continue
		}
		if !h.past(e.stamp) {
			lowest = min(lowest, e.stamp)
			continue
		}
		if freed == limit || !h.expel(at) {
			return freed, !h.r.Failed()
		}
		freed++
	}
	h.marks[0][page] = lowest
	region.Stored()
	return freed, true
}

// flush expires every entry.
func (h *hold) flush() {
	h.ctl.flushedAt = uint64(h.now() & never)
	h.touchAll()
	h.r.Set(&h.root.epoch, (h.root.epoch+1)&lastEpoch)
	if h.r.Commit() && h.root.epoch == lastEpoch {
		h.renumber()
	}
	h.clock = 0
}

// renumber starts the epochs over, once in a million flushes. All entries are
// expired, and stay so if it is cut off; recover then runs it again.
func (h *hold) renumber() {
	h.resetMarks(0)
	for page := range h.pages {
		for at := range h.pool.Chunks(page) {
			if e := h.entry(at); e.meta().isLive() {
				e.stamp &= never
				region.Stored()
			}
		}
	}
	h.r.Set(&h.root.epoch, 1)
	h.r.Commit()
}

// TTL returns the time that key has left: 0 if it never expires, and a negative
// time if it has expired and is still there.
func (d *Dict) TTL(key string) (time.Duration, error) {
	var h hold
	at, err := d.enter(&h, key, looks)
	if err != nil {
		return 0, err
	}
	if at == 0 {
		return 0, h.leave(ErrNotFound)
	}
	left := h.left(h.entry(at).stamp)
	return left, h.leave(nil)
}

// Expire makes key expire after ttl from now, or never if that is 0. It revives
// an expired entry that is still there.
func (d *Dict) Expire(key string, ttl time.Duration) error {
	if ttl < 0 {
		return errNegativeTTL
	}
	var h hold
	at, err := d.enter(&h, key, changes)
	if err != nil {
		return err
	}
	if at == 0 {
		return h.leave(ErrNotFound)
	}
	h.wrote()
	h.restamp(at, h.entry(at), h.after(millis(ttl)))
	return h.leave(nil)
}
