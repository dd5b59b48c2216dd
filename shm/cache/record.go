package cache

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/zeebo/xxh3"
)

// An instant is a time by the zone's clock, in nanoseconds since 1970.
type instant int64

// century bounds each duration, so that an instant plus two of them does not overflow.
const century = 100 * 365 * 24 * time.Hour

func (t instant) add(d time.Duration) instant { return t + instant(min(d, century)) }

// A record is a string in the zone: four little-endian words, and then the encoded value
// or failure.
//
//	0     8    16        24        32
//	| tag | id | staleAt | retryAt | payload ...
//
// The record under "cache:NAME:KEY" is the key's anchor. A version that finds another's
// value there leaves it, and stores its own under a side key. A side record counts only while
// it has the anchor's generation. So whatever sets or deletes the anchor, in any release,
// ends the records of all versions.
type header struct {
	// tag is the fingerprint of the value's type, which has valueBit. A failure has the
	// same without that bit.
	tag uint64
	// id is random, and new with each write. A load keeps the high bits of the anchor's,
	// which are its generation.
	id uint64
	// staleAt is when the value stops being fresh. It is 0 where the entry expires then,
	// which spares each hit a reading of the clock.
	staleAt instant
	retryAt instant // after a failed load or refresh: when the next may start
}

const (
	headerLen = 32

	valueBit = 1 << 63
	// sideBit is flipped in the tag of a side record, so that a user's key that happens to
	// be a side key does not find it.
	sideBit = 1 << 62
	// anyFailure is the tag of all failures that v0.2 stores.
	anyFailure = 0x316572756c696166 // "failure1"

	generationMask = 1<<64 - 1<<24
)

func (h *header) isValue() bool { return h.tag&valueBit != 0 }

// nextID returns a new id of h's generation.
func (h *header) nextID() uint64 {
	for {
		if id := h.id&generationMask | rand.Uint64()&^generationMask; id != h.id {
			return id
		}
	}
}

func (h *header) with(payload []byte) []byte {
	b := make([]byte, 0, headerLen+len(payload))
	for _, word := range [...]uint64{h.tag, h.id, uint64(h.staleAt), uint64(h.retryAt)} {
		b = binary.LittleEndian.AppendUint64(b, word)
	}
	return append(b, payload...)
}

// parse returns the header of a record, which has at least headerLen bytes.
func parse(record []byte) header {
	le, b := binary.LittleEndian, record[:headerLen]
	return header{le.Uint64(b), le.Uint64(b[8:]), instant(le.Uint64(b[16:])), instant(le.Uint64(b[24:]))}
}

func (c *Cache[V]) sideKey(zoneKey string) string {
	return string(c.prefix) + "#" + strconv.FormatUint(xxh3.HashStringSeed(zoneKey, c.fingerprint), 16)
}

// owns reports whether a tag is that of a value or a failure of this version.
func (c *Cache[V]) owns(tag uint64) bool { return tag|valueBit == c.fingerprint || tag == anyFailure }

func (c *Cache[V]) now() instant { return instant(c.d.Now().UnixNano()) }

func (c *Cache[V]) fresh(h *header) bool { return h.staleAt == 0 || c.now() < h.staleAt }

// serves reports whether Load may return the value of h.
func (c *Cache[V]) serves(h *header) bool {
	return h.staleAt == 0 || c.now() < h.staleAt.add(c.o.Stale)
}

// valueHeader returns the header of a value but for its id, and for how long the zone is to
// keep it.
func (c *Cache[V]) valueHeader(ttl time.Duration) (_ header, life time.Duration) {
	h := header{tag: c.fingerprint}
	if life = min(cmp.Or(ttl, c.o.TTL), century); life != 0 && c.o.Stale != 0 {
		h.staleAt = c.now().add(life)
		life += min(c.o.Stale, century)
	}
	return h, life
}

// failureHeader is valueHeader for a failure.
func (c *Cache[V]) failureHeader() (_ header, life time.Duration) {
	const forWaiters = 5 * time.Second // to wake up and read it
	return header{tag: c.fingerprint &^ valueBit, retryAt: c.now().add(c.o.ErrorTTL)}, min(max(c.o.ErrorTTL, forWaiters), century)
}
