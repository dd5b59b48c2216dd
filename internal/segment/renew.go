package segment

import (
	"errors"
	"fmt"
	"io/fs"
	"time"
)

// renewEvery is the time between two tries at creating a zone. There may be no room until
// the other processes have let go of the old one.
const renewEvery = 200 * time.Millisecond

// Renewing is a Follower that creates its zone again when there is none. That takes a while
// for a large one, so it is a pause, which callers can give up on.
type Renewing struct {
	*Follower
	Create func() error

	creating chan error // not nil while Create runs
	failure  error
	failedAt time.Time
}

// Next implements Source.
func (s *Renewing) Next(current *View) (*View, error) {
	select {
	case s.failure = <-s.creating:
		s.creating, s.failedAt = nil, time.Now()
	default:
	}
	v, err := s.Follower.Next(current)
	switch {
	case !errors.Is(err, fs.ErrNotExist):
		return v, err
	case s.creating != nil:
	case s.failure != nil && time.Since(s.failedAt) < renewEvery:
		return nil, fmt.Errorf("%w, and cannot be created again: %w", ErrRemoved, s.failure)
	default:
		result := make(chan error, 1)
		s.creating = result
		go func() { result <- s.Create() }()
	}
	return nil, ErrPaused
}
