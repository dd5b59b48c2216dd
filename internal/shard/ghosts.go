package shard

// Ghosts are a direct-mapped table of one-byte fingerprints. It is only a hint, and needs
// no journal. So that a ghost lasts for about as many evictions as there are entries,
// only so many slots are in use.

func (s *Shard) ghost(hash uint32) (slot *uint8, fingerprint uint8) {
	slots := min(uint64(s.root.ghostSlots), uint64(len(s.ghosts)))
	return &s.ghosts[uint64(hash*s.shards)*slots>>32], max(uint8(hash), 1)
}

func (s *Shard) addGhost(hash uint32) {
	// Changing the size scatters the ghosts, so it follows the count in steps.
	if slots, entries := s.root.ghostSlots, s.root.lru.word; entries > slots+slots/4 || entries < slots-slots/4 {
		s.root.ghostSlots = entries
	}
	slot, fingerprint := s.ghost(hash)
	*slot = fingerprint
}

// takeGhost reports whether a key was evicted from probation not long ago.
func (s *Shard) takeGhost(hash uint32) bool {
	slot, fingerprint := s.ghost(hash)
	if *slot != fingerprint {
		return false
	}
	*slot = 0
	return true
}
