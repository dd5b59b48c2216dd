//go:build linux

package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
)

const (
	valueSize = 64
	batch     = 256         // calls between two looks at the clock
	mostKeys  = 100_000_000 // that a keyBuffer tells apart
)

// keyBuffer holds one key of 16 bytes at a time.
type keyBuffer [16]byte

// set takes the last eight digits of i, in the same time for any i.
func (k *keyBuffer) set(i int) []byte {
	var digits uint64
	for n, place := uint32(i), 0; place < 8; n, place = n/10, place+1 {
		digits = digits<<8 | uint64('0'+n%10)
	}
	copy(k[:], "key:0000")
	binary.LittleEndian.PutUint64(k[8:], digits)
	return k[:]
}

// key returns the i-th key.
func key(i int) string { return string(new(keyBuffer).set(i)) }

func value(size int, letter byte) dict.Value {
	if size == 0 {
		return dict.Number(0)
	}
	return dict.Bytes(bytes.Repeat([]byte{letter}, size))
}

// sequence is xorshift32, which costs LuaJIT as little as it does Go.
type sequence uint32

func newSequence(seed uint32) sequence { return sequence(seed*40503 + 1) }

// next returns a uniform choice among n.
func (s *sequence) next(n int) int {
	x := *s
	x ^= x << 13
	x ^= x >> 17
	x ^= x << 5
	*s = x
	return int(uint64(x>>1) * uint64(n) >> 31)
}

// variety is the number of values that a job has, of 20 to 500 bytes where
// lengths vary. It is a power of two.
const variety = 512

// values returns the job's values. Key i is filled with value i%variety.
func (j job) values() *[variety]dict.Value {
	var values [variety]dict.Value
	for i := range values {
		switch {
		case j.Op == "vary" || j.Op == "fetch":
			values[i] = value(variedSize(i), 'a')
		case i < 2:
			values[i] = value(j.Size, 'a'+byte(i))
		default:
			values[i] = values[0]
		}
	}
	return &values
}

func variedSize(i int) int { return 20 + i*481/variety }

func (j job) ttl() time.Duration { return time.Duration(j.TTL) * time.Millisecond }

// fill sets every key once, and counts the writes that evicted.
func (c *child) fill(j job) (r result) {
	z, keys, values := c.zone(j), c.needKeys(j.Keys), j.values()
	for i := range keys {
		k := i * max(j.Stride, 1) % j.Keys
		if must(z.Set(keys[k], values[k%variety], dict.TTL(j.ttl()))) {
			r.Count++
		}
	}
	return r
}

// loop repeats one kind of call from Start to End, and checks each answer.
func (c *child) loop(j job) (r result) {
	z, keys, seq := c.zone(j), c.needKeys(j.Keys), newSequence(j.Seed)
	values, buf, ttl := j.values(), make([]byte, j.Size), j.ttl()
	spinUntil(j.Start)
	for r.Calls == 0 || now() < j.End {
		switch j.Op {
		case "get":
			for range batch {
				if item, err := z.GetInto(keys[seq.next(len(keys))], buf); err == nil && len(item.Bytes()) == j.Size {
					r.Good++
				}
			}
		case "Get":
			for range batch {
				if item, err := z.Get(keys[seq.next(len(keys))]); err == nil && len(item.String()) == j.Size {
					r.Good++
				}
			}
		case "set":
			for i := range batch {
				if forcible, err := z.Set(keys[seq.next(len(keys))], values[i&1]); err == nil && !forcible {
					r.Good++
				}
			}
		case "incr":
			for range batch {
				if n, _, err := z.Incr(keys[seq.next(len(keys))], 1); err == nil && n > 0 {
					r.Good++
				}
			}
		case "vary":
			for range batch {
				key := keys[seq.next(len(keys))]
				if forcible, err := z.Set(key, values[seq%variety], dict.TTL(ttl)); err == nil && !forcible {
					r.Good++
				}
			}
		case "add": // two calls a turn
			for range batch / 2 {
				key := keys[seq.next(len(keys))]
				if _, err := z.Add(key, values[0], dict.TTL(ttl)); (err == nil || j.Rivals > 0 && errors.Is(err, dict.ErrExists)) && z.Delete(key) == nil {
					r.Good += 2
				}
			}
		case "evict":
			for range batch {
				if _, err := z.Set(keys[seq.next(len(keys))], values[0], dict.TTL(ttl)); err == nil {
					r.Good++
				}
			}
		case "init":
			for range batch {
				if n, _, err := z.Incr(keys[seq.next(len(keys))], 1, dict.Init(0), dict.TTL(ttl)); err == nil && n > 0 {
					r.Good++
				}
			}
		case "fetch":
			for range batch {
				k := seq.next(len(keys))
				if item, err := z.Get(keys[k]); err == nil && len(item.String()) == variedSize(k%variety) {
					r.Good++
				}
			}
		case "checksum": // for the test that Go and Lua choose the same keys
			for range batch {
				r.Count = (r.Count*31 + must(strconv.ParseInt(keys[seq.next(len(keys))][4:], 10, 64))) % 1000003
				r.Good++
			}
		}
		r.Calls += batch
	}
	r.Nanos = now() - j.Start
	return r
}
