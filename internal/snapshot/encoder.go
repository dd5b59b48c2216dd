package snapshot

import (
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"io"
	"strconv"

	"github.com/shdict/shdict/dict"
)

// An Encoder writes entries, one on each line. It writes a long line in parts of
// 32 KiB or more. After a write has failed, every call returns that error.
type Encoder struct {
	w         io.Writer // if nil, all stays in buf
	checksums bool      // as in a state file
	exponents bool      // as in an HTTP reply

	buf []byte // the part of the line that has not been written
	crc uint32 // of the part that has
	err error
}

// NewReplyEncoder returns an Encoder for the HTTP API. Its lines differ from those
// of a dump in two ways: they have "ttl" in place of "expires", and a number of 2^53
// or more has an exponent, so that no client takes it for an exact integer.
func NewReplyEncoder(w io.Writer) *Encoder { return &Encoder{w: w, exponents: true} }

// Entry writes one line. For a list, the caller gives the elements: at least one.
func (e *Encoder) Entry(entry dict.Entry, list []dict.Value) error {
	return e.entry(&record{key: entry.Key, value: entry.Value, list: list, flags: entry.Flags, ttl: entry.TTL, pinned: entry.Pinned})
}

// List writes a JSON array except for its last part, which it returns. A short
// array is returned whole, so that a reply can state its length.
func (e *Encoder) List(values []dict.Value) (last []byte, err error) {
	if len(values) == 0 {
		return []byte("[]"), e.err
	}
	e.buf = e.buf[:0]
	err = e.list(&record{list: values})
	return e.buf, err
}

func (e *Encoder) entry(r *record) error {
	e.crc = 0
	e.buf = append(e.appendString(append(e.buf[:0], `{"key":`...), r.key), `,"value":`...)
	if !r.isList() {
		e.value(r.value)
	} else if err := e.list(r); err != nil {
		return err
	}
	b := e.buf
	if r.flags != 0 {
		b = strconv.AppendUint(append(b, `,"flags":`...), uint64(r.flags), 10)
	}
	if !r.expires.IsZero() {
		b = append(r.expires.UTC().AppendFormat(append(b, `,"expires":"`...), timeLayout), '"')
	} else if r.ttl != 0 {
		b = strconv.AppendFloat(append(b, `,"ttl":`...), float64(r.ttl)/1e9, 'f', -1, 64)
	}
	if r.pinned {
		b = append(b, `,"pinned":true`...)
	}
	if e.checksums {
		b = appendChecksum(append(b, crcField...), crc32.Update(e.crc, crc32.IEEETable, b))
	}
	e.buf = e.write(append(b, "}\n"...))
	return e.err
}

func (e *Encoder) list(r *record) error {
	before := byte('[')
	err := r.each(func(v dict.Value) error {
		e.buf, before = append(e.buf, before), ','
		e.value(v)
		return e.err
	})
	e.buf = append(e.buf, ']')
	return err
}

// spill writes and empties b once it is long.
func (e *Encoder) spill(b []byte) []byte {
	if len(b) < piece || e.w == nil {
		return b
	}
	if e.checksums {
		e.crc = crc32.Update(e.crc, crc32.IEEETable, b)
	}
	return e.write(b)
}

func (e *Encoder) write(b []byte) []byte {
	if e.err == nil {
		_, e.err = e.w.Write(b)
	}
	return b[:0]
}

func appendChecksum(b []byte, sum uint32) []byte {
	var digits [4]byte
	binary.BigEndian.PutUint32(digits[:], sum)
	return append(hex.AppendEncode(append(b, '"'), digits[:]), '"')
}
