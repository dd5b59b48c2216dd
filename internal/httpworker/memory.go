package httpworker

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strconv"

	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/handoff"
	"github.com/shdict/shdict/internal/shard"
)

const (
	defaultMaxBytes = 64 << 20
	// smallBytes is what a request may hold outside the budget, so that small ones
	// never wait behind large ones.
	smallBytes = 64 << 10
)

func maxBytesInFlight() (int64, error) {
	text := os.Getenv(handoff.MaxBytesInFlight)
	if text == "" {
		return defaultMaxBytes, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n <= 0 {
		return 0, fmt.Errorf("$%s is %.40q, which is not a positive number of bytes", handoff.MaxBytesInFlight, text)
	}
	return n, nil
}

// reserve waits until the request may hold size bytes.
func (c *call) reserve(size int64) error {
	if size <= smallBytes {
		return nil
	}
	c.charged = true
	ctx, cancel := context.WithTimeout(c.r.Context(), c.api.timeouts.memory)
	defer cancel()
	if c.api.budget.grow(ctx, &c.share, size) != nil {
		return refuse(http.StatusServiceUnavailable, "busy: for %v, other large values have taken all of max_bytes_in_flight (%d bytes)",
			c.api.timeouts.memory, c.api.budget.limit)
	}
	return nil
}

func (c *call) measure() (shard.Extent, error) { return (*handle.Handle)(c.zone).Measure(c.key) }

// withMemory reserves memory for the key's value, or for an average element of its list,
// before run reads it. If that has grown meanwhile, account makes up the difference.
func withMemory(run func(*call) error) func(*call) error {
	return func(c *call) error {
		x, err := c.measure()
		if err == nil {
			err = c.reserve(x.Bytes / int64(max(1, x.Elements)))
		}
		if err != nil {
			return err
		}
		return run(c)
	}
}

// reserveForRange takes the elements of a list to be of one size.
func (c *call) reserveForRange() error {
	x, err := c.measure()
	if err != nil || x.Elements == 0 {
		return err
	}
	place := func(index int) int {
		if index < 0 {
			index += x.Elements
		}
		return min(max(index, 0), x.Elements-1)
	}
	return c.reserve(int64(place(c.stop)-place(c.start)+1) * (x.Bytes/int64(x.Elements) + valueBytes))
}

// reserveForWait reserves only for a value that is sure to end the wait at once. A
// request that sleeps must keep no memory from others.
func (c *call) reserveForWait() error {
	x, err := c.measure()
	if err != nil || !x.Live || x.Elements > 0 || x.Bytes == int64(len(c.old.String())) {
		return err
	}
	return c.reserve(x.Bytes)
}

// reserveForListing is for a reply whose size is known only once it has been read.
// It lets only a few such run at once.
func (c *call) reserveForListing() error {
	return c.reserve(min(c.zone.Capacity(), c.api.budget.limit/8))
}

// account corrects the request's share to what it really has in memory.
func (c *call) account(size int64) {
	if size <= smallBytes {
		size = 0
	}
	if c.charged || size > 0 {
		c.api.budget.set(&c.share, size)
		c.charged = size > 0
	}
}
