package dict

import (
	"cmp"
	"time"

	"github.com/shdict/shdict/internal/errs"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

// Dict is a handle on a dictionary. It is safe for any number of goroutines.
type Dict handle.Handle

// handle returns the layer below. A call on a key is made on the shard that its Route
// returns, and again while its Retry says so: that is, after a resize.
func (d *Dict) handle() *handle.Handle { return (*handle.Handle)(d) }

// Config is the shape of a zone.
type Config struct {
	Size   int64 // in bytes
	Shards int   // 0 is taken as 1
	// At most one of these may be set. With neither, the LRU is exact, as nginx's is.
	LazyLRU bool
	S3FIFO  bool
}

// Validate says why no zone can have this shape. A shard is 8 KiB to 16 GiB,
// and a zone has at most 1,024 of them and 1 TiB.
func (c Config) Validate() error {
	_, err := c.layout()
	return err
}

func (c Config) layout() (segment.Layout, error) {
	mode := shard.Exact
	switch {
	case c.LazyLRU && c.S3FIFO:
		return segment.Layout{}, errs.Invalidf("LazyLRU and S3FIFO are both set")
	case c.LazyLRU:
		mode = shard.Lazy
	case c.S3FIFO:
		mode = shard.S3FIFO
	}
	return handle.Plan(c.Size, cmp.Or(c.Shards, 1), mode)
}

// New returns a dictionary on the Go heap, which behaves as a zone does but is
// this process's alone. In a bubble of testing/synctest, it follows the bubble's clock.
func New(c Config) (*Dict, error) {
	l, err := c.layout()
	if err != nil {
		return nil, err
	}
	h, err := handle.Private(l)
	return (*Dict)(h), err
}

// Close ends the handle. Calls in progress finish or return ErrClosed, as do all
// later ones, a second Close included.
func (d *Dict) Close() error { return d.handle().Close() }

// Capacity returns the zone's declared size in bytes. For a zone that is closed
// or removed, that is the size it last had.
func (d *Dict) Capacity() int64 { return d.handle().Layout().Size }

// Now returns the time by the clock that expiry runs on. Every process of the host reads
// the same, and it is never set back or forth. It starts from the wall clock when the
// zone is made, and stands still while the host is suspended.
func (d *Dict) Now() time.Time { return d.handle().Now() }
