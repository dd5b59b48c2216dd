package dict

import "math"

// FlushAll expires every entry, pinned ones too, and frees up to three. GetStale
// still reads the rest. It takes constant time, and is all or nothing in each
// shard.
func (d *Dict) FlushAll() error {
	return d.eachShard(changes, func(*view) {}, func(h *hold) error {
		h.flush()
		h.sweep(3)
		return nil
	})
}

// FlushExpired frees up to max expired entries, coldest first, or all if max is
// 0. It returns how many it freed. Others keep working meanwhile.
func (d *Dict) FlushExpired(max int) (int, error) {
	if max < 0 {
		return 0, errNegativeCount
	}
	left := max
	if max == 0 {
		left = math.MaxInt
	}
	start := left
	err := d.eachShard(changes, func(*view) {}, func(h *hold) error {
		h.littered = true // so that leave takes out what a dead process left, too
		// With a limit it matters which go. Without one, the marks are quicker.
		if max > 0 && again(h.expelColdest(&left)) {
			return errAgain
		}
		h.obliging = true
		// Entries go on expiring, so do not wait for there to be none.
		for range 2 * h.pages {
			if left == 0 {
				break
			}
			freed, ok := h.reap(left)
			if left -= freed; !ok {
				break
			}
			if !h.breathe() {
				return errAgain
			}
		}
		return nil
	})
	return start - left, err
}

// expelColdest frees expired entries in LRU order, and counts them off.
func (h *hold) expelColdest(left *int) error {
	for w := h.startWalk(); *left > 0 && h.past(h.topMark()); {
		at, err := h.next(&w)
		switch {
		case at == 0:
			return err
		case h.live(at):
			w.last = at
			h.spend(costVisit)
		case h.expel(at):
			*left--
		}
	}
	return nil
}
