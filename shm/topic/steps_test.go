package topic

import (
	"errors"
	"testing"

	"github.com/shdict/shdict/dict"
)

// A publisher may stand still after it has read the head, for any number of messages.
func TestAPublisherThatWasOvertakenOverwritesNothing(t *testing.T) {
	const keep = 3
	for overtaken := 1; overtaken <= 3*keep; overtaken++ {
		d, _ := dict.New(dict.Config{Size: 1 << 16})
		news, _ := New(d, "news", keep)
		err := news.Publish("stale")
		stale, _ := news.head()
		for range overtaken {
			err = errors.Join(err, news.Publish("newer"))
		}
		before, _ := d.Get(news.slotKey(stale.slot))
		_, copyErr := news.copyToSlot(stale)
		if after, _ := d.Get(news.slotKey(stale.slot)); !after.Equal(before.Value) || errors.Join(err, copyErr) != nil {
			t.Errorf("overtaken by %d: its slot went from %q to %q (%v, %v)", overtaken, before, after, err, copyErr)
		}
	}
}

func TestAnOvertakenPublisherWithASmallerKeepDeletesNothing(t *testing.T) {
	d, _ := dict.New(dict.Config{Size: 1 << 16})
	small, _ := New(d, "news", 1)
	large, _ := New(d, "news", 100)
	err := small.Publish("stale")
	stale, _ := small.head()
	err = errors.Join(err, large.Publish("a"), large.Publish("b"))
	done, lateErr := small.publishAfter(stale, "late")
	if _, getErr := d.Get(small.slotKey(2)); done || errors.Join(err, lateErr, getErr) != nil {
		t.Errorf("published: %v (%v, %v, %v)", done, err, lateErr, getErr)
	}
}
