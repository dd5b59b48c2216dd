package shm

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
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
func Open(name string, size int64, opts ...Option) (*Zone, error) {
	if z, err := openPrivate(name, size, opts); z != nil || err != nil {
		return z, err
	}
	forAttach, forCreate := only(opts, 0), only(opts, takesMode|takesShape)
	for removals := 0; ; {
		z, err := Attach(name, forAttach...)
		// A zone may be removed just as it is attached to. But a hard link or a bind
		// mount can keep a removed one under the name for good, so the tries are counted.
		if errors.Is(err, dict.ErrRemoved) && removals < 100 {
			removals++
			continue
		}
		if !errors.Is(err, fs.ErrNotExist) {
			return z, err
		}
		if z, err = Create(name, size, forCreate...); !errors.Is(err, fs.ErrExist) && !errors.Is(err, dict.ErrRemoved) {
			return z, err
		}
	}
}

// only returns the options that a function takes.
func only(opts []Option, allowed takes) []Option {
	return slices.DeleteFunc(slices.Clone(opts), func(o Option) bool { return o.needs&^allowed != 0 })
}

// private has the zones of OrPrivate, by the path that their files would have.
var private = struct {
	sync.Mutex
	zones map[string]*segment.Local
}{zones: map[string]*segment.Local{}}

// openPrivate checks the arguments of Open. It returns a zone only on a system
// that has no shared ones.
func openPrivate(name string, size int64, opts []Option) (z *Zone, err error) {
	defer explain(&err, "open", name)
	s, err := parse(opts, name, takesMode|takesShape|takesPrivate)
	if errors.Is(err, errors.ErrUnsupported) {
		return nil, fmt.Errorf("%w (with shm.OrPrivate, this process gets a zone of its own)", err)
	} else if err != nil {
		return nil, err
	}
	layout, err := s.layout(size)
	if err != nil || segment.Supported() == nil {
		return nil, err
	}
	private.Lock()
	defer private.Unlock()
	local := private.zones[s.place.Path]
	if local == nil {
		if local, err = segment.NewLocal(layout, handle.Format); err != nil {
			return nil, err
		}
		private.zones[s.place.Path] = local
	}
	h, err := handle.Open(local.Attach(s.place.Timeout))
	if err != nil {
		return nil, err
	}
	return &Zone{Dict: (*dict.Dict)(h), name: name}, nil
}
