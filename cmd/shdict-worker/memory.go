package main

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"strconv"

	"github.com/shdict/shdict/internal/handoff"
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

// reserveForListing is for a reply whose size is known only once it has been read.
// It lets only a few such run at once.
func (c *call) reserveForListing() error {
	return c.reserve(min(c.zone.Capacity(), c.api.budget.limit/8))
}

// holds corrects the request's share to what it really has in memory.
func (c *call) holds(size int64) {
	if size <= smallBytes {
		size = 0
	}
	if c.charged || size > 0 {
		c.api.budget.set(&c.share, size)
		c.charged = size > 0
	}
}
