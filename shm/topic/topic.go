// Package topic broadcasts messages to all processes of a host.
//
//	events, err := topic.New(zone.Dict, "events", 1000)
//	err = events.Publish("reload")
//
//	sub, err := events.Subscribe() // in any process
//	message, err := sub.Next(ctx)
//
// Every subscriber gets every message, and all get them in the same order. A subscriber
// sleeps until there is one.
//
// The zone holds the latest messages and knows nothing of subscribers, so a publisher
// never waits for a slow one. A subscriber that has lost messages gets [ErrMissed].
// A publisher that is killed has published its message or has not.
package topic

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
)

const maxKeep = 1 << 30

// Topic is a handle on the messages of one name in a zone. It is safe for any number of
// goroutines, and needs no closing.
type Topic struct {
	d       *dict.Dict
	name    string
	prefix  string
	headKey string
	keep    uint32
}

// New returns the topic of a name in d, which keeps the latest keep messages. They are
// pinned, so nothing evicts them. A name has 1 to 200 bytes, and keep is 1 to 2³⁰.
//
// Only a publisher's keep counts. Where publishers disagree, the topic keeps a number
// between theirs.
func New(d *dict.Dict, name string, keep int) (*Topic, error) {
	prefix, err := keyspace.New(d, "topic", name)
	if err != nil {
		return nil, err
	}
	if keep < 1 || keep > maxKeep {
		return nil, keyspace.Invalid("topic", name, "keep is %d: want 1 to %d", keep, maxKeep)
	}
	return &Topic{d: d, name: name, prefix: string(prefix), headKey: string(prefix) + "head", keep: uint32(keep)}, nil
}

// Publish sends a message of any bytes to all subscribers. If it fails, none gets it.
// It evicts entries that are not pinned, and fails with [dict.ErrNoMemory] if that is not enough.
func (t *Topic) Publish(message string) error {
	for {
		head, err := t.head()
		if err != nil {
			return t.wrap(err)
		}
		if done, err := t.publishAfter(head, message); done || err != nil {
			return t.wrap(err)
		}
	}
}

// publishAfter reports false if another publisher came first.
func (t *Topic) publishAfter(head record, message string) (done bool, err error) {
	if ok, err := t.copyToSlot(head); !ok && (!errors.Is(err, dict.ErrNoMemory) || !t.mayDrop(head, message)) {
		return false, err
	}
	next := position{epoch: head.epoch, seq: head.seq + 1, slot: head.slot + 1, id: rand.Uint32()}
	if next.slot > t.keep {
		next.slot = 1
	}
	done, err = t.d.CompareAndSwap(t.headKey, head.value(), newRecord(next, head.id, message).value(), dict.Pinned())
	if done && head.slot >= t.keep {
		t.trim(head.slot + 1)
	}
	return done, err
}

// head returns the head, which it creates if it is missing.
func (t *Topic) head() (record, error) {
	for {
		it, err := t.d.Get(t.headKey)
		if err == nil {
			return parse(it.String())
		} else if !errors.Is(err, dict.ErrNotFound) {
			return record{}, err
		}
		first := newRecord(position{epoch: rand.Uint64()}, 0, "")
		if _, err := t.d.Add(t.headKey, first.value(), dict.Pinned()); !errors.Is(err, dict.ErrExists) {
			return first, err
		}
	}
}

// copyToSlot reports false if it finds that another publisher came first.
func (t *Topic) copyToSlot(head record) (ok bool, err error) {
	if head.slot == 0 {
		return true, nil
	}
	key := t.slotKey(head.slot)
	old, err := t.d.Get(key)
	if err != nil && !errors.Is(err, dict.ErrNotFound) {
		return false, err
	} else if old.Equal(head.value()) {
		return true, nil
	}
	// This process may have stood still since it read the head, while the ring went round.
	// Unless the head is still the same, old may be the newer of the two.
	if now, err := t.head(); err != nil || now.position != head.position {
		return false, err
	}
	return t.d.CompareAndSwap(key, old.Value, head.value(), dict.Pinned())
}

// mayDrop reports whether to go on although the zone has no room to copy the head. Otherwise
// one large message, or a keep that was once too large, would block the topic for good.
func (t *Topic) mayDrop(head record, next string) bool {
	const large = 4096
	return len(head.message()) > len(next)+large || head.slot > t.keep
}

// trim deletes the slots from first on, which a larger keep has left. It deletes the last
// one first, so that after a kill or an error the next call finds the rest.
func (t *Topic) trim(first uint32) {
	end := first
	for ; ; end++ {
		if _, err := t.d.Get(t.slotKey(end)); errors.Is(err, dict.ErrNotFound) {
			break
		} else if err != nil {
			return
		}
	}
	for end > first && t.d.Delete(t.slotKey(end-1)) == nil {
		end--
	}
}

func (t *Topic) slotKey(slot uint32) string {
	var digits [10]byte
	return t.prefix + string(strconv.AppendUint(digits[:0], uint64(slot), 10))
}

func (t *Topic) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("topic %q: %w", t.name, err)
}
