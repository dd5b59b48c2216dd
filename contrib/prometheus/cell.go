package shmprom

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/shdict/shdict/dict"
)

// A cell is a value that no kill can lose. In a full zone, a large value is freed before
// its successor is written, so a cell has two pinned keys, KEY:0 and KEY:1. Generation n
// is written over generation n-2, and the higher of the two counts.
//
//	0     4            12
//	| tag | generation | body ...     little-endian
type cell struct {
	d          *dict.Dict
	key        string
	generation uint64 // 0 if neither key is there
	body       []byte
	copies     [2]dict.Value // as they were read
}

const (
	tag           = "met1" // another layout of a cell or its body needs another tag
	cellHeaderLen = 12
)

var errForeign = fmt.Errorf("%w: its keys hold something else, perhaps of a later release", dict.ErrInvalid)

func (c *cell) copyKey(generation uint64) string {
	return c.key + [...]string{":0", ":1"}[generation%2]
}

func readCell(d *dict.Dict, key string) (cell, error) {
	c := cell{d: d, key: key}
	for i := range uint64(2) {
		it, err := d.GetInto(c.copyKey(i), nil)
		if errors.Is(err, dict.ErrNotFound) {
			continue
		} else if err != nil {
			return c, err
		}
		raw := it.Bytes()
		if len(raw) < cellHeaderLen || string(raw[:len(tag)]) != tag {
			return c, errForeign
		}
		c.copies[i] = it.Value
		if n := binary.LittleEndian.Uint64(raw[len(tag):]); n > c.generation {
			c.generation, c.body = n, raw[cellHeaderLen:]
		}
	}
	return c, nil
}

// swap writes the next generation. It reports false if another has since c was read.
func (c *cell) swap(body []byte) (bool, error) {
	next := c.generation + 1
	raw := append(binary.LittleEndian.AppendUint64([]byte(tag), next), body...)
	return c.d.CompareAndSwap(c.copyKey(next), c.copies[next%2], dict.Bytes(raw), dict.Pinned())
}

func (c *cell) delete() error { return errors.Join(c.d.Delete(c.copyKey(0)), c.d.Delete(c.copyKey(1))) }
