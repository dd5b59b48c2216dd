package handle

import (
	"time"

	"github.com/shdict/shdict/internal/segment"
)

// pollInterval is how often an idle handle looks whether its memory is still
// the zone's.
const pollInterval = time.Second

// NamedSource is a segment.Follower, or one that is wrapped.
type NamedSource interface {
	segment.Source
	Poll() bool
}

// OpenNamed is Open for a zone that has a file. Even while it is idle, the handle lets
// go of memory that a resize or a removal has left behind.
func OpenNamed(source NamedSource) (*Handle, error) {
	h, err := Open(source)
	if err != nil {
		return nil, err
	}
	h.checkSampling()
	var poll func()
	poll = func() {
		if source.Poll() {
			h.Layout() // follows, as any call would
			h.checkSampling()
			time.AfterFunc(pollInterval, poll)
		}
	}
	time.AfterFunc(pollInterval, poll)
	return h, nil
}
