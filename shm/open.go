package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"sync"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
)

// Open attaches to a zone, and creates it first if there is none. Any number of
// processes may call it at once, and all get the same zone.
//
// An existing zone keeps its own size, settings and mode. The arguments have to
// be valid all the same, so that a mistake shows before the day on which this
// process is the first.
//
// It takes the options of [Create], and OrPrivate.
func Open(name string, size int64, opts ...Option) (z *Zone, err error) {
	verb := "open"
	defer func() { explain(&err, verb, name) }()
	s, err := parse(opts, name, takesMode|takesShape|takesPrivate)
	if errors.Is(err, errors.ErrUnsupported) {
		return nil, fmt.Errorf("%w (with shm.OrPrivate, this process gets a zone of its own)", err)
	} else if err != nil {
		return nil, err
	}
	layout, err := s.layout(size)
	if err != nil {
		return nil, err
	} else if segment.Supported() != nil {
		return openPrivate(name, s.place, layout)
	}

	create := func() error {
		place := s.place
		if s.awaitsCreator {
			place.Timeout = 0
		}
		source, err := segment.Create(place, s.mode, layout, handle.Format)
		if err == nil {
			source.Close()
		} else if errors.Is(err, fs.ErrExist) { // another process was first
			return nil
		}
		return err
	}
	// A zone may be removed just as it is attached to. But a hard link or a bind mount can
	// keep a removed one under the name for good, so the tries are counted.
	for removals := 0; ; {
		verb = "attach"
		source, err := segment.Follow(s.place)
		if errors.Is(err, fs.ErrNotExist) {
			verb = "create"
			if err = create(); err == nil {
				continue
			}
		}
		if err == nil && s.renews {
			z, err = open(name, &segment.Renewing{Follower: source, Create: create})
		} else if err == nil {
			z, err = open(name, source)
		}
		if removals++; !errors.Is(err, dict.ErrRemoved) || removals > 100 {
			return z, err
		}
	}
}

// private has the zones of OrPrivate, by the path that their files would have.
var private = struct {
	sync.Mutex
	zones map[string]*segment.Local
}{zones: map[string]*segment.Local{}}

func openPrivate(name string, place segment.Place, layout segment.Layout) (_ *Zone, err error) {
	private.Lock()
	defer private.Unlock()
	local := private.zones[place.Path]
	if local == nil {
		if local, err = segment.NewLocal(layout, handle.Format); err != nil {
			return nil, err
		}
		private.zones[place.Path] = local
	}
	h, err := handle.Open(local.Attach(place.Timeout))
	if err != nil {
		return nil, err
	}
	return &Zone{Dict: (*dict.Dict)(h), name: name}, nil
}
