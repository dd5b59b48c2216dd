package main

import (
	"errors"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/snapshot"
)

// A listing writes JSON in parts, so that the text of a large reply is never in
// memory as a whole.
type listing struct {
	*call
	buf   []byte
	begun bool // the status has been sent
	gone  bool // the client has
}

func (l *listing) text(s string) { l.buf = append(l.buf, s...) }

// value writes a key or a value as a dump does, so that no bit is lost.
func (l *listing) value(v dict.Value) {
	switch n := math.Abs(v.Number()); {
	case v.Kind() == dict.KindString:
		l.buf = snapshot.AppendPieces(l.buf, v.String(), l.spill)
	case n >= 1<<53 && n <= math.MaxFloat64: // as digits it would pass for an exact integer
		l.buf = strconv.AppendFloat(l.buf, v.Number(), 'e', -1, 64)
	default:
		l.buf = snapshot.AppendValue(l.buf, v)
	}
	l.buf = l.spill(l.buf)
}

func (l *listing) array(values []dict.Value) {
	l.text("[")
	for i := 0; i < len(values) && !l.gone; i++ {
		if i > 0 {
			l.text(",")
		}
		l.value(values[i])
	}
	l.text("]")
}

// spill writes and empties b once it is long.
func (l *listing) spill(b []byte) []byte {
	if len(b) < smallBytes/2 {
		return b
	}
	return l.write(b)
}

func (l *listing) write(b []byte) []byte {
	if _, err := l.w.Write(b); err != nil {
		l.gone = true
	}
	l.begun = true
	return b[:0]
}

// valueBytes is the size of a dict.Value.
const valueBytes = 24

// footprint is the memory that values take.
func footprint(values ...dict.Value) int64 {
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
	c.holds(footprint(values...))
	c.w.Header()["Content-Type"] = typeJSON
	l := listing{call: c}
	if l.array(values); l.begun {
		l.write(l.buf)
	} else {
		c.send(http.StatusOK, typeJSON, l.buf)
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
	l := listing{call: c}
	for entry, err := range c.zone.Scan(c.prefix) {
		if err == nil {
			err = l.entry(entry)
		}
		if err != nil && !l.begun {
			return err
		} else if err != nil {
			// The status has gone out. Only a broken connection keeps a part
			// of the listing from passing for the whole.
			if c.r.Context().Err() == nil { // or it is only that the client has left
				c.log(err)
			}
			panic(http.ErrAbortHandler)
		} else if l.gone {
			break
		}
	}
	return nil
}

// entry writes no line for a list that has gone since the scan saw it.
func (l *listing) entry(e dict.Entry) (err error) {
	values := []dict.Value{e.Value}
	if e.Value.Kind() == dict.KindList {
		if values, err = l.zone.LRange(e.Key, 0, -1); errors.Is(err, dict.ErrNotList) || err == nil && len(values) == 0 {
			return nil
		} else if err != nil {
			return err
		}
	}
	if err := l.reserve(footprint(values...)); err != nil {
		return err
	}
	// Each entry has the time of a reply. This fails only on a closed connection.
	_ = http.NewResponseController(l.w).SetWriteDeadline(time.Now().Add(l.api.timeouts.reply))
	l.text(`{"key":`)
	l.value(dict.String(e.Key))
	if l.text(`,"value":`); e.Value.Kind() == dict.KindList {
		l.array(values)
	} else {
		l.value(e.Value)
	}
	if e.Flags != 0 {
		l.text(`,"flags":` + strconv.FormatUint(uint64(e.Flags), 10))
	}
	if e.TTL != 0 {
		l.text(`,"ttl":` + seconds(e.TTL))
	}
	if e.Pinned {
		l.text(`,"pinned":true`)
	}
	l.text("}\n")
	l.buf = l.write(l.buf)
	return nil
}
