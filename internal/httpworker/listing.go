package httpworker

import (
	"errors"
	"net/http"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/snapshot"
)

// A stream is a reply that is written in parts, so that the text of a large one is never
// in memory as a whole.
type stream struct {
	w     http.ResponseWriter
	begun bool // the status has been sent
}

func (s *stream) Write(p []byte) (int, error) {
	s.begun = true
	return s.w.Write(p)
}

// valueBytes is the size of a dict.Value.
const valueBytes = 24

// memoryOf is the memory that values take.
func memoryOf(values ...dict.Value) int64 {
	size := int64(len(values)) * valueBytes
	for _, v := range values {
		if v.Kind() == dict.KindString {
			size += int64(len(v.String()))
		}
	}
	return size
}

func (c *call) array(values []dict.Value, err error) error {
	if err != nil {
		return err
	}
	c.account(memoryOf(values...))
	c.w.Header()["Content-Type"] = typeJSON
	c.beginReply()
	out := &stream{w: c.w}
	// A write fails only if the client has gone.
	if last, _ := snapshot.NewReplyEncoder(out).List(values); out.begun {
		_, _ = out.Write(last)
	} else {
		c.send(http.StatusOK, typeJSON, last)
	}
	return nil
}

func lrange(c *call) error {
	if err := c.reserveForRange(); err != nil {
		return err
	}
	return c.array(c.zone.LRange(c.key, c.start, c.stop))
}

func getKeys(c *call) error {
	if c.max == 0 || c.max > dict.DefaultMaxKeys {
		if err := c.reserveForListing(); err != nil {
			return err
		}
	}
	keys, err := c.zone.GetKeys(c.max)
	values := make([]dict.Value, len(keys))
	for i, key := range keys {
		values[i] = dict.String(key)
	}
	return c.array(values, err)
}

// scan streams one line an entry, in the form that shdict load reads.
func scan(c *call) error {
	if err := c.reserveForListing(); err != nil {
		return err
	}
	c.w.Header().Set("Content-Type", "application/jsonl")
	out := &stream{w: c.w}
	encoder := snapshot.NewReplyEncoder(out)
	for entry, err := range c.zone.Scan(c.prefix) {
		var list []dict.Value
		if err == nil {
			list, err = c.elementsOf(entry)
		}
		switch {
		case err != nil && !out.begun:
			return err
		case err != nil:
			// The status has gone out. Only a broken connection keeps a part
			// of the listing from passing for the whole.
			if c.r.Context().Err() == nil { // or it is only that the client has left
				c.log(err)
			}
			panic(http.ErrAbortHandler)
		case entry.Value.Kind() == dict.KindList && len(list) == 0:
			continue // it has gone since the scan saw it
		}
		c.beginReply() // each entry has the time of a reply
		if encoder.Entry(entry, list) != nil {
			break // the client has gone
		}
	}
	c.beginReply() // for the end of the listing, which may come long after its last entry
	return nil
}

// elementsOf reads e's elements if it is a list, and reserves the memory of what it holds.
func (c *call) elementsOf(e dict.Entry) ([]dict.Value, error) {
	if e.Value.Kind() != dict.KindList {
		return nil, c.reserve(memoryOf(e.Value))
	}
	list, err := c.zone.LRange(e.Key, 0, -1)
	if errors.Is(err, dict.ErrNotList) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return list, c.reserve(memoryOf(list...))
}
