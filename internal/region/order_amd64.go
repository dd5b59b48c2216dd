//go:build !race

package region

// x86 keeps loads in order, keeps stores in order, and never moves a store
// ahead of a load. Go's compiler does likewise, so these cost nothing.

// LoadFence keeps the loads before it ahead of the loads after it.
func LoadFence() {}

// StoreFence keeps the stores before it ahead of the stores after it.
func StoreFence() {}

// Release32 stores v after every load and store before it. The store of
// sync/atomic would also wait for the store buffer to drain.
func Release32(p *uint32, v uint32) { *p = v }

// Release64 is Release32 for 64 bits.
func Release64(p *uint64, v uint64) { *p = v }

func pause()
