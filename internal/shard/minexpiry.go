package shard

import "github.com/shdict/shdict/internal/region"

// Shard.minExpiry finds expired entries without a scan. It is a tree of lower bounds: a
// page's bound is at most the expiry of each entry in it, and each bound above is at
// most those below it. A bound that is too low is harmless, so none goes through the
// journal: it is lowered before the entry's transaction commits, and raised only from
// what has been committed.
const fanout = 16

// minExpiryLevels returns the length of each level, from the pages' up to the top.
func minExpiryLevels(pages int) []int {
	levels := []int{pages}
	for pages > 1 {
		pages = (pages + fanout - 1) / fanout
		levels = append(levels, pages)
	}
	return levels
}

func (s *Shard) earliestExpiry() expiry { return s.minExpiry[len(s.minExpiry)-1][0] }

// resetMinExpiry sets all bounds, from the top down.
func (s *Shard) resetMinExpiry(t expiry) {
	for level := len(s.minExpiry) - 1; level >= 0; level-- {
		for i := range s.minExpiry[level] {
			s.minExpiry[level][i] = t
			region.Stored()
		}
	}
}

// isBelowMinExpiry reports whether an entry at a ref needs lowerMinExpiry.
func (s *Shard) isBelowMinExpiry(at ref, t expiry) bool {
	page, bounds := uint(at-s.firstPage)>>(s.pageShift&31), s.minExpiry[0]
	return page < uint(len(bounds)) && t < bounds[page]
}

// lowerMinExpiry accounts for an entry of expiry t at a ref. No bound is above
// forever, so most entries need nothing.
func (s *Shard) lowerMinExpiry(at ref, t expiry) {
	page, ok := s.pool.PageOf(at)
	if !ok || t == s.forever() || s.minExpiry[0][page] <= t {
		return
	}
	for level := len(s.minExpiry) - 1; level >= 0; level-- {
		if bound := &s.minExpiry[level][page>>(4*level)]; t < *bound {
			*bound = t
			region.Stored()
		}
	}
}

// duePage returns a page that may hold an expired entry, if there is one. On its
// way down it raises the bounds that have nothing due below them.
func (g *guard) duePage() (page int, ok bool) {
	top := len(g.minExpiry) - 1
	for level, i := top, 0; level <= top; {
		if !g.expired(g.minExpiry[level][i]) {
			level, i = level+1, i/fanout
			continue
		}
		if level == 0 {
			return i, true
		}
		below := g.minExpiry[level-1][i*fanout:]
		lowest, at := g.forever(), 0
		for j, bound := range below[:min(fanout, len(below))] {
			if bound < lowest {
				lowest, at = bound, j
			}
		}
		g.minExpiry[level][i] = lowest
		region.Stored()
		g.spend(costVisit)
		if g.expired(lowest) {
			level, i = level-1, i*fanout+at
		}
	}
	return 0, false
}

// expirePage frees the expired entries of one due page, at most limit, and reports
// whether there was such a page.
func (g *guard) expirePage(limit int) (freed int, ok bool) {
	page, ok := g.duePage()
	if !ok {
		return 0, false
	}
	lowest := g.forever()
	for at := range g.pool.Chunks(page) {
		g.spend(1)
		e := g.entry(at)
		if !e.meta().isEntry() {
			continue
		}
		if !g.expired(e.expiry) {
			lowest = min(lowest, e.expiry)
			continue
		}
		if freed == limit || !g.removeExpired(at) {
			return freed, !g.r.Failed()
		}
		freed++
	}
	g.minExpiry[0][page] = lowest
	region.Stored()
	return freed, true
}
