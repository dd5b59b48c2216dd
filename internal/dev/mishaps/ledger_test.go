//go:build linux

package mishaps

import (
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/edsrzf/mmap-go"

	"github.com/shdict/shdict/internal/dev/childtest"
	"github.com/shdict/shdict/internal/region"
)

const (
	workers    = 4
	goroutines = 3 // in each
	rows       = 40
	slots      = 2
	burst      = 1 << 19
)

// A ledger is a file that all processes map.
type ledger struct {
	failed atomic.Bool
	calls  [workers]atomic.Uint64
	kinds  [6]atomic.Uint64 // calls that succeeded, by their place in worker.calls

	// A writer raises a row's version, invalidates its key, and then raises the floor.
	version, floor [rows]atomic.Uint64

	spent          atomic.Uint64 // tokens that were admitted
	inSlot, inLock presence

	lastJob atomic.Uint64
	jobs    [1 << 24]atomic.Uint32
}

// The bits of a job.
const (
	pushed = 1 << iota
	refused
	popped
)

func openLedger(dir string) *ledger {
	f := childtest.Must(os.OpenFile(filepath.Join(dir, "ledger"), os.O_RDWR|os.O_CREATE, 0o600))
	defer f.Close()
	childtest.Must(0, f.Truncate(int64(region.SizeOf[ledger]())))
	return region.Cast[ledger](childtest.Must(mmap.Map(f, mmap.RDWR, 0)))
}

// presence counts who is inside a limit, in a byte for each worker. The byte's high bit says
// that the worker is being killed, and may have lost its place.
type presence struct{ word atomic.Uint64 }

const doomed = 0x80

// enter returns how many are inside, the caller included.
func (p *presence) enter(worker int) (inside uint64) {
	for word := p.word.Add(1 << (8 * worker)); word != 0; word >>= 8 {
		if word&doomed == 0 {
			inside += word & 0xff
		}
	}
	return inside
}

func (p *presence) leave(worker int)  { p.word.Add(-(uint64(1) << (8 * worker))) }
func (p *presence) doom(worker int)   { p.word.Or(doomed << (8 * worker)) }
func (p *presence) forget(worker int) { p.word.And(^(uint64(0xff) << (8 * worker))) }
