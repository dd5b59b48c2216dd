package shard

import (
	"bytes"
	"cmp"

	"github.com/shdict/shdict/internal/region"
)

// payload reads a record's key and then its value, across its overflow chunks. Lock-free
// readers use it too, so it trusts nothing, reads each shared word once, and
// only reports damage: nextPart returns nothing.
type payload struct {
	meta           meta
	keyLen, valLen uint32
	rest           []byte // of the present chunk
	next           ref    // the overflow chunk after it
}

func (s *Shard) open(p *payload, at ref) bool {
	l := region.Peek[link](s.r, at)
	if l == nil {
		return false
	}
	m := meta(l.word)
	*p = payload{meta: m, keyLen: m.keyLen(), valLen: m.valLen()}
	p.rest = s.r.Bytes(at+m.bytesAt(), p.keyLen+p.valLen)
	if m&chained != 0 {
		c := region.Peek[chain](s.r, at+m.chainAt())
		if c == nil {
			return false
		}
		p.keyLen, p.valLen, p.next = c.keyLen, c.overflow.word, c.overflow.next
	}
	return p.rest != nil && p.keyLen <= MaxKeyLen && int64(p.valLen) <= s.poolBytes
}

// nextPart returns the next bytes of p: at least one and at most n.
func (s *Shard) nextPart(p *payload, n int) []byte {
	if len(p.rest) == 0 {
		chunk := region.Peek[link](s.r, p.next)
		if chunk == nil || meta(chunk.word)&^pinned != roleOverflow {
			return nil
		}
		p.rest, p.next = s.r.Bytes(p.next+linkWords, s.overflowBytes), chunk.next
	}
	part := p.rest[:min(n, len(p.rest))]
	p.rest = p.rest[len(part):]
	return part
}

// readPayload fills dst with the next bytes of p.
func (s *Shard) readPayload(p *payload, dst []byte) bool {
	for len(dst) > 0 {
		part := s.nextPart(p, len(dst))
		if len(part) == 0 {
			return false
		}
		dst = dst[copy(dst, part):]
	}
	return true
}

// openValue is open, and then skips the key.
func (s *Shard) openValue(p *payload, at ref) bool {
	if !s.open(p, at) {
		return false
	}
	for n := int(p.keyLen); n > 0; {
		part := s.nextPart(p, n)
		if len(part) == 0 {
			return false
		}
		n -= len(part)
	}
	return true
}

// compare compares text with as many of the next bytes of p.
func (s *Shard) compare(text string, p *payload) (order int, ok bool) {
	for len(text) > 0 && order == 0 {
		part := s.nextPart(p, len(text))
		if len(part) == 0 {
			return 0, false
		}
		// Not strings.Compare, which would move every caller's key to the heap.
		order, text = bytes.Compare(region.AsBytes(text[:len(part)]), part), text[len(part):]
	}
	return order, true
}

// compareKey orders key and the key of the entry at a ref: by length first.
func (s *Shard) compareKey(key string, at ref) (order int, ok bool) {
	var p payload
	if !s.open(&p, at) {
		return 0, false
	}
	if order := cmp.Compare(len(key), int(p.keyLen)); order != 0 {
		return order, true
	}
	return s.compare(key, &p)
}

// hasValue reports whether the record at a ref has this value.
func (g *guard) hasValue(at ref, v Value) bool {
	var p payload
	order, ok := 1, g.openValue(&p, at)
	if ok && p.meta.kind() == v.Kind && int(p.valLen) == len(v.Data) {
		order, ok = g.compare(v.Data, &p)
	}
	if !ok {
		g.r.Fail(region.BadChunk, at)
	}
	return order == 0
}
