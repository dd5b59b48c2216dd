package shm

import (
	"errors"
	"io/fs"
	"slices"

	"github.com/shdict/shdict/dict"
)

// Open attaches to a zone, and creates it first if there is none. Any number of
// processes may call it at once, and all get the same zone.
//
// An existing zone keeps its own size, settings and mode. The arguments have to
// be valid all the same, so that a mistake shows before the day on which this
// process is the first.
//
// It takes the options of [Create].
func Open(name string, size int64, opts ...Option) (*Zone, error) {
	if err := checkOpen(name, size, opts); err != nil {
		return nil, err
	}
	common := slices.DeleteFunc(slices.Clone(opts), func(o Option) bool { return o.needs&(takesMode|takesShape) != 0 })
	for {
		z, err := Attach(name, common...)
		if !errors.Is(err, fs.ErrNotExist) {
			return z, err
		}
		if z, err = Create(name, size, opts...); !errors.Is(err, fs.ErrExist) && !errors.Is(err, dict.ErrRemoved) {
			return z, err
		}
	}
}

func checkOpen(name string, size int64, opts []Option) (err error) {
	defer explain(&err, "open", name)
	s, err := parse(opts, name, takesMode|takesShape)
	if err != nil {
		return err
	}
	_, err = s.layout(size)
	return err
}
