//go:build linux

package difftest

import (
	"sync/atomic"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

const zoneSize = 1 << 20

// A side runs a script on an empty dictionary, and returns an answer a line.
type side func(script []string) []string

// zoneSide runs each script in a new zone, which has to pass Check afterwards.
func zoneSide(t *testing.T, opts ...shm.Option) side {
	dir := testenv.ZoneDir(t)
	return func(script []string) []string {
		z, err := shm.Create("dict", zoneSize, append(opts, shm.Dir(dir))...)
		must(t, err)
		must(t, z.Close())
		source, err := segment.Follow(segment.Place{Path: segment.Path(dir, "dict"), Owner: -1})
		must(t, err)
		clock := new(atomic.Int64)
		h, err := handle.Open(stilled{source, clock})
		must(t, err)
		c := caller{Dict: (*dict.Dict)(h), clock: clock}

		answers := make([]string, len(script))
		for i, line := range script {
			answers[i] = c.call(line)
		}
		must(t, c.Check())
		must(t, c.Close())
		must(t, shm.Remove("dict", shm.Dir(dir)))
		return answers
	}
}

// stilled is a zone as shm.Attach maps it, but with a clock that the test moves.
type stilled struct {
	segment.Source
	clock *atomic.Int64
}

func (s stilled) Next(current *segment.View) (*segment.View, error) {
	v, err := s.Source.Next(current)
	if err == nil {
		v.Now, v.Clock = s.clock.Load, nil
	}
	return v, err
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
