package dict

import (
	"sync/atomic"

	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/lock"
)

// readerTable gives each P a cache line of the header to count lock-free reads
// in. Being pinned, a reader has its line to itself and needs no atomic. Counts
// stay when a line changes hands, so the sum over all lines is the zone's.
//
// Line 0 has no owner. It serves, with atomics, whoever finds none free.
type readerTable [256]atomic.Pointer[segment.Reader]

// verdict is the index of a counter in a line.
type verdict uint8

const (
	hit verdict = iota
	miss
)

// countAndUnpin ends a read by the pinned goroutine of P p.
func (v *view) countAndUnpin(p int, which verdict) {
	var n uint64
	if line := v.readers[uint8(p)].Load(); line != nil && p < len(v.readers) && line.Owner != 0 {
		line.Counts[which&1]++
		n = line.Counts[which&1]
	} else {
		n = v.countShared(p, which)
	}
	if region.Unpin(); n%offerEvery == 0 {
		region.Offer()
	}
}

// countShared counts in line 0, and finds P p a line for the next time.
func (v *view) countShared(p int, which verdict) uint64 {
	if p < len(v.readers) && v.readers[p].Load() == nil {
		v.readers[p].Store(claimReader(v))
	}
	return atomic.AddUint64(&v.Header.Readers[0].Counts[which&1], 1)
}

func claimReader(v *view) *segment.Reader {
	lines := &v.Header.Readers
	for i := 1; i < len(lines); i++ {
		if owner := &lines[i].Owner; atomic.LoadUint32(owner) == 0 && atomic.CompareAndSwapUint32(owner, 0, uint32(v.Self)) {
			return &lines[i]
		}
	}
	return &lines[0]
}

// vacate gives up the lines of a view that no call can reach any more.
func (t *readerTable) vacate() {
	for p := range t {
		if line := t[p].Load(); line != nil {
			atomic.StoreUint32(&line.Owner, 0)
		}
	}
}

// reclaimReaders frees the lines of the dead, once half of all are taken.
func reclaimReaders(v *view) {
	lines := v.Header.Readers[1:]
	if !v.lazy || atomic.LoadUint32(&lines[len(lines)/2].Owner) == 0 {
		return
	}
	for i := range lines {
		if id := atomic.LoadUint32(&lines[i].Owner); id != 0 && lock.ID(id) != v.Self && !v.Peers.Alive(lock.ID(id)) {
			atomic.CompareAndSwapUint32(&lines[i].Owner, id, 0)
		}
	}
}
