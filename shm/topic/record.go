package topic

import (
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/shdict/shdict/dict"
)

// A topic is a head, which holds the latest message, and a ring of slots with those
// before it. All are pinned strings.
//
//	topic:NAME:head
//	topic:NAME:1 ... topic:NAME:KEEP
//
// A publisher copies the head into its slot, and then swaps the head for a new message.
// That one compare-and-swap publishes, so there is no lock to hold and no step to finish.
// The copy may be made any number of times, by anyone.
//
// The message after the one in slot n is in slot n+1, or in slot 1 where its publisher's
// keep ended the ring. So processes need not agree on keep.
//
// Head and slots have one layout, in little-endian numbers:
//
//	0     4      8       16    24   28     32
//	| tag | slot | epoch | seq | id | prev | message ...
type record struct {
	position
	prev uint32 // the id of the message before
	raw  string // all of the above, as stored
}

// A position is a place in a topic's history.
type position struct {
	epoch uint64 // random, and new when the topic is created again, as after FlushAll
	seq   uint64 // 0 in the head of a topic that has had no message
	slot  uint32 // 0 likewise
	// id is random. Loading a dump sets seq back, and then only id tells two messages
	// of one number apart.
	id uint32
}

const (
	tag       = "top1" // another layout needs another tag
	headerLen = 32
)

func newRecord(at position, prev uint32, message string) record {
	le := binary.LittleEndian
	b := append(make([]byte, 0, headerLen), tag...)
	b = le.AppendUint64(le.AppendUint64(le.AppendUint32(b, at.slot), at.epoch), at.seq)
	b = le.AppendUint32(le.AppendUint32(b, at.id), prev)
	return record{at, prev, string(b) + message}
}

var errForeign = fmt.Errorf("%w: its key holds something else, perhaps of a later release", dict.ErrInvalid)

func parse(raw string) (record, error) {
	if len(raw) < headerLen || !strings.HasPrefix(raw, tag) {
		return record{}, errForeign
	}
	le, b := binary.LittleEndian, []byte(raw[:headerLen])
	at := position{slot: le.Uint32(b[4:]), epoch: le.Uint64(b[8:]), seq: le.Uint64(b[16:]), id: le.Uint32(b[24:])}
	return record{at, le.Uint32(b[28:]), raw}, nil
}

func (r record) message() string { return r.raw[headerLen:] }

func (r record) value() dict.Value { return dict.String(r.raw) }

// follows reports whether r is the very next message after p.
func (r record) follows(p position) bool {
	return r.epoch == p.epoch && r.seq == p.seq+1 && r.prev == p.id
}

// after reports whether r is a message that a subscriber at p has yet to get.
func (r record) after(p position) bool {
	return r.seq != 0 && (r.epoch != p.epoch || r.seq > p.seq)
}
