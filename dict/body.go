package dict

import (
	"bytes"
	"cmp"

	"github.com/shdict/shdict/internal/region"
)

// body reads an object's key and then its value, across its chain. Lock-free
// readers use it too, so it trusts nothing, reads each shared word once, and
// only reports damage: piece comes up empty.
type body struct {
	meta           meta
	keyLen, valLen uint32
	rest           []byte // of the present chunk
	next           ref    // the block after it
}

func (s *shard) open(b *body, at ref) bool {
	l := region.Peek[link](s.r, at)
	if l == nil {
		return false
	}
	m := meta(l.word)
	*b = body{meta: m, keyLen: m.keyLen(), valLen: m.valLen()}
	b.rest = s.r.Bytes(at+m.bytesAt(), b.keyLen+b.valLen)
	if m&chained != 0 {
		c := region.Peek[chain](s.r, at+m.chainAt())
		if c == nil {
			return false
		}
		b.keyLen, b.valLen, b.next = c.keyLen, c.blocks.word, c.blocks.next
	}
	return b.rest != nil && b.keyLen <= MaxKeyLen && int64(b.valLen) <= s.poolBytes
}

// piece returns the next bytes of b: at least one and at most n.
func (s *shard) piece(b *body, n int) []byte {
	if len(b.rest) == 0 {
		block := region.Peek[link](s.r, b.next)
		if block == nil || meta(block.word)&^pinned != roleBlock {
			return nil
		}
		b.rest, b.next = s.r.Bytes(b.next+linkWords, s.blockBytes), block.next
	}
	p := b.rest[:min(n, len(b.rest))]
	b.rest = b.rest[len(p):]
	return p
}

// read fills dst with the next bytes of b.
func (s *shard) read(b *body, dst []byte) bool {
	for len(dst) > 0 {
		p := s.piece(b, len(dst))
		if len(p) == 0 {
			return false
		}
		dst = dst[copy(dst, p):]
	}
	return true
}

// openValue is open, and then skips the key.
func (s *shard) openValue(b *body, at ref) bool {
	if !s.open(b, at) {
		return false
	}
	for n := int(b.keyLen); n > 0; {
		p := s.piece(b, n)
		if len(p) == 0 {
			return false
		}
		n -= len(p)
	}
	return true
}

// compare compares text with as many of the next bytes of b.
func (s *shard) compare(text string, b *body) (order int, ok bool) {
	for len(text) > 0 && order == 0 {
		p := s.piece(b, len(text))
		if len(p) == 0 {
			return 0, false
		}
		// Not strings.Compare, which would move every caller's key to the heap.
		order, text = bytes.Compare(region.AsBytes(text[:len(p)]), p), text[len(p):]
	}
	return order, true
}

// compareKey orders key and the key of the entry at a place: by length first.
func (s *shard) compareKey(key string, at ref) (order int, ok bool) {
	var b body
	if !s.open(&b, at) {
		return 0, false
	}
	if order := cmp.Compare(len(key), int(b.keyLen)); order != 0 {
		return order, true
	}
	return s.compare(key, &b)
}

// holds reports whether the object at a place has this value.
func (h *hold) holds(at ref, kind Kind, data string) bool {
	var b body
	order, ok := 1, h.openValue(&b, at)
	if ok && b.meta.kind() == kind && int(b.valLen) == len(data) {
		order, ok = h.compare(data, &b)
	}
	if !ok {
		h.r.Fail(region.BadChunk, at)
	}
	return order == 0
}
