package topic

import (
	"context"
	"errors"
	"fmt"

	"github.com/shdict/shdict/dict"
)

// ErrMissed is wrapped when a subscriber has lost messages, because it fell behind by more
// than the topic keeps. It also comes after FlushAll or a new zone, which may have taken
// messages with them. The next call of Next goes on from the oldest message that is kept.
//
// All that was lost was published before the error was returned. So a subscriber that then
// reads its whole state again has missed nothing.
var ErrMissed = errors.New("missed messages")

// Subscription is one subscriber's place in a topic. It is for one goroutine at a time.
// The zone holds nothing for it, so it needs no closing.
type Subscription struct {
	t      *Topic
	at     position // of the last message returned
	head   record   // as last read
	missed bool     // ErrMissed has been returned for what is lost up to head
	buf    []byte
}

// Subscribe returns a subscription to the messages that are published from now on.
func (t *Topic) Subscribe() (*Subscription, error) {
	head, err := t.head()
	if err != nil {
		return nil, t.wrap(err)
	}
	return &Subscription{t: t, at: head.position, head: head}, nil
}

// Next waits for the next message. It fails with [ErrMissed], with the error of ctx, or with
// one of the zone, such as [dict.ErrRemoved]. After any error it may be called again.
func (s *Subscription) Next(ctx context.Context) (string, error) {
	if err := ctx.Err(); err != nil {
		return "", err
	}
	r, err := s.next(ctx)
	if err == nil {
		s.at, s.missed = r.position, false
		return r.message(), nil
	} else if errors.Is(err, ctx.Err()) {
		return "", err
	}
	return "", s.t.wrap(err)
}

func (s *Subscription) next(ctx context.Context) (record, error) {
	if s.missed {
		if r, ok, err := s.oldest(ctx); ok || err != nil {
			return r, err
		}
		s.at, s.missed = s.head.position, false
	}
	if s.at == s.head.position {
		it, err := s.t.d.Wait(ctx, s.t.headKey, s.head.value())
		if errors.Is(err, dict.ErrNotFound) {
			return record{}, s.miss(ctx)
		} else if err != nil {
			return record{}, err
		}
		head, err := parse(it.String())
		if err != nil {
			return record{}, err
		}
		s.head = head
	}
	if s.head.follows(s.at) {
		return s.head, nil
	}
	for _, slot := range [...]uint32{s.at.slot + 1, 1} {
		if slot == s.head.slot {
			continue // what is left in there is not among the latest keep
		}
		if r, ok, err := s.read(ctx, s.t.slotKey(slot)); err != nil || ok && r.follows(s.at) {
			return r, err
		}
	}
	return record{}, s.miss(ctx)
}

// miss returns ErrMissed, for all that is lost up to the present head.
func (s *Subscription) miss(ctx context.Context) error {
	head, ok, err := s.read(ctx, s.t.headKey)
	if err == nil && !ok {
		head, err = s.t.head()
	}
	if err != nil {
		return err
	}
	s.head, s.missed = head, true
	if r, ok, _ := s.oldest(ctx); ok && r.epoch == s.at.epoch && r.seq > s.at.seq+1 {
		return fmt.Errorf("%w: at least %d", ErrMissed, r.seq-s.at.seq-1)
	}
	return fmt.Errorf("%w: perhaps some, as the zone was flushed, restored or created again", ErrMissed)
}

// oldest returns the oldest message that is kept, of those after s.at and up to s.head.
func (s *Subscription) oldest(ctx context.Context) (_ record, ok bool, _ error) {
	wanted := func(r record) bool {
		return r.epoch == s.head.epoch && r.seq <= s.head.seq && r.after(s.at)
	}
	for slot := s.head.slot + 1; ; slot++ {
		if r, ok, err := s.read(ctx, s.t.slotKey(slot)); err != nil || ok && wanted(r) {
			return r, ok, err
		} else if !ok {
			break // the end of the ring
		}
	}
	for slot := uint32(1); slot < s.head.slot; slot++ {
		if r, ok, err := s.read(ctx, s.t.slotKey(slot)); err != nil || ok && wanted(r) {
			return r, ok, err
		}
	}
	return s.head, wanted(s.head), nil
}

// read reports false if key has no record. Unlike Get, it keeps to ctx.
func (s *Subscription) read(ctx context.Context, key string) (_ record, ok bool, _ error) {
	for {
		it, size, err := s.t.d.Peek(ctx, key, s.buf)
		switch {
		case errors.Is(err, dict.ErrNotFound):
			return record{}, false, nil
		case err != nil:
			return record{}, false, err
		case size <= cap(s.buf):
			r, err := parse(it.String())
			return r, err == nil, nil
		}
		s.buf = make([]byte, 2*size)
	}
}
