// Package shm gives the processes of one host named dictionaries in shared
// memory, with the behaviour of OpenResty's ngx.shared.DICT.
//
// Each process calls [Open]. Or one calls [Create], as shdict-master does from its
// configuration, and the others [Attach]. All get a [Zone] with the methods of
// [dict.Dict]. A call is a few loads and stores under a futex lock: no server
// is involved, and none needs to be running.
//
// Any process may be killed at any instruction. Its call then either happened
// or did not. The next caller carries on as soon as the kernel has freed the dead
// process's memory, which takes milliseconds, and longer for gigabytes of heap. A process
// that is only stopped is waited for: see [Timeout].
//
// A zone is one file, shdict.NAME, in /dev/shm or the folder given by [Dir] or
// $SHDICT_DIR. It lasts until [Remove] or a reboot. Whoever can write that file
// can ruin the zone, so it is private to its creator unless [Mode] says otherwise.
//
// Zones need Linux on amd64 or arm64. Elsewhere every function returns an error
// that matches [errors.ErrUnsupported], except for [Open] with [OrPrivate].
package shm

import (
	"fmt"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
)

// ErrMastered is returned by Remove for a zone that a running master owns.
var ErrMastered = segment.ErrMastered

// Zone is a handle on a zone. It is safe for any number of goroutines.
//
// It follows the zone through a [Resize]. Once the zone is removed its calls
// return [dict.ErrRemoved], until there is a new zone of that name: see [ForCache].
type Zone struct {
	*dict.Dict
	name string
}

// Create makes a zone of size bytes, from 8 KiB to 16 GiB a shard, and attaches
// to it. All of its memory is reserved at once. If the name is taken, the error
// matches [io/fs.ErrExist].
//
// It takes the options Dir, Mode, Shards, AutoShards, LazyLRU, S3FIFO, ForCache, Owner and Timeout.
func Create(name string, size int64, opts ...Option) (z *Zone, err error) {
	defer explain(&err, "create", name)
	s, err := parse(opts, name, takesMode|takesShape)
	if err != nil {
		return nil, err
	}
	layout, err := s.layout(size)
	if err != nil {
		return nil, err
	}
	source, err := segment.Create(s.place, s.mode, layout, handle.Format)
	if err != nil {
		return nil, err
	}
	return open(name, source)
}

// Attach returns a handle on an existing zone, which knows its own size and
// settings. If there is none, the error matches [io/fs.ErrNotExist]. A symbolic
// link, or a zone of another ordinary user, is refused with [io/fs.ErrPermission].
//
// It takes the options Dir, Owner and Timeout.
func Attach(name string, opts ...Option) (z *Zone, err error) {
	defer explain(&err, "attach", name)
	s, err := parse(opts, name, 0)
	if err != nil {
		return nil, err
	}
	source, err := segment.Follow(s.place)
	if err != nil {
		return nil, err
	}
	return open(name, source)
}

// Remove deletes a zone, also a damaged one, unless a running master owns it.
// Its memory is freed within a second, as the attached processes let go.
//
// It takes the options Dir, Owner and Timeout.
func Remove(name string, opts ...Option) (err error) {
	defer explain(&err, "remove", name)
	s, err := parse(opts, name, 0)
	if err != nil {
		return err
	}
	return segment.Remove(s.place)
}

// Resize gives a zone a new size, shard count and LRU mode, as Create would
// take them, and keeps its contents. Where they do not fit it keeps the pinned
// and the warmest, and returns how many live entries it dropped. If the pinned
// do not fit, or a larger size would drop anything, it fails with [dict.ErrNoMemory].
//
// Calls on the zone pause while the entries are copied, and then carry on; reads
// go on throughout unless the LRU is exact. If a stopped process holds a shard,
// Resize fails with [dict.ErrBusy] after 5 seconds, or as Timeout says.
// The folder needs room for the old and the new size at once. An error or a
// kill leaves the zone as it was.
//
// It takes the options Dir, Shards, AutoShards, LazyLRU, S3FIFO, ForCache, Owner and Timeout.
func Resize(name string, size int64, opts ...Option) (dropped int, err error) {
	defer explain(&err, "resize", name)
	s, err := parse(opts, name, takesShape)
	if err != nil {
		return 0, err
	}
	layout, err := s.layout(size)
	if err != nil {
		return 0, err
	}
	var m handle.Migration
	if err := segment.Resize(s.place, layout, &m); err != nil {
		return 0, err
	}
	return m.Dropped, nil
}

func explain(err *error, verb, name string) {
	if *err != nil {
		*err = fmt.Errorf("%s zone %.80q: %w", verb, name, *err)
	}
}

func open(name string, source handle.NamedSource) (*Zone, error) {
	h, err := handle.OpenNamed(source)
	if err != nil {
		return nil, err
	}
	return &Zone{Dict: (*dict.Dict)(h), name: name}, nil
}

// Name returns the zone's name.
func (z *Zone) Name() string { return z.name }

// Close detaches; the zone lives on. Calls in progress finish or return
// [dict.ErrClosed], as do all later ones, and named locks are released.
func (z *Zone) Close() error { return z.Dict.Close() }
