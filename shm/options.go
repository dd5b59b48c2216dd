package shm

import (
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

// Option is a setting for a function of this package. One that makes no sense
// for the function is an error.
type Option struct {
	name  string
	needs takes
	apply func(*settings)
}

// takes is a set of the options that only some functions take.
type takes uint8

const (
	takesMode takes = 1 << iota
	takesShape
	takesPrivate
)

type settings struct {
	dir    string
	place  segment.Place
	mode   fs.FileMode
	shards int
	auto   bool // shards follows from the size
	lru    shard.Mode

	orPrivate, renews bool
	awaitsCreator     bool // the Timeout does not bound the wait for a process that is creating the zone
}

func (s *settings) layout(size int64) (segment.Layout, error) {
	if s.auto {
		return handle.Plan(size, handle.AutoShards(size), s.lru)
	}
	return handle.Plan(size, s.shards, s.lru)
}

// Dir names the folder of zones. The default is $SHDICT_DIR, else /dev/shm.
func Dir(path string) Option { return Option{"Dir", 0, func(s *settings) { s.dir = path }} }

// Owner names a user whose zone may be used. Without it only root's and the
// caller's own are, since anyone can plant a file in /dev/shm.
func Owner(uid int) Option { return Option{"Owner", 0, func(s *settings) { s.place.Owner = uid }} }

// Timeout bounds each wait for a process that is in the middle of a call, a resize or
// the zone's creation. Such a wait takes microseconds, or in a resize up to seconds, but
// lasts for as long as the process is stopped. After d, the function or the handle's call
// fails with [dict.ErrBusy]. The default, 0, is no bound.
//
// It does not bound the wait for a key, a load or a named lock: a context does.
func Timeout(d time.Duration) Option {
	return Option{"Timeout", 0, func(s *settings) { s.place.Timeout, s.awaitsCreator = d, false }}
}

// Mode gives a new zone's permissions, whatever the umask. The default is 0600.
// Even a process that only reads needs write permission, to take the lock.
func Mode(m fs.FileMode) Option { return Option{"Mode", takesMode, func(s *settings) { s.mode = m }} }

// Shards divides a zone into n parts, each with its own lock, memory and LRU.
// One value must then fit in one shard. The default is 1.
func Shards(n int) Option {
	return Option{"Shards", takesShape, func(s *settings) { s.shards, s.auto = n, false }}
}

// AutoShards is Shards with one for each 4 MiB of the zone, up to 16. So any value up to
// 3 MiB, or a twentieth of a larger zone than 64 MiB, fits. It is shards=auto in a config.
func AutoShards() Option {
	return Option{"AutoShards", takesShape, func(s *settings) { s.auto = true }}
}

// LazyLRU makes reads take no lock. They then neither sweep nor reorder; an
// entry that was read still outlives those that were not.
func LazyLRU() Option { return Option{"LazyLRU", takesShape, func(s *settings) { s.lru = shard.Lazy }} }

// S3FIFO evicts by the algorithm of that name, which keeps keys that are used once from
// pushing out those that are used often. Reads take no lock. Programs of v0.1 cannot
// attach to such a zone.
func S3FIFO() Option { return Option{"S3FIFO", takesShape, func(s *settings) { s.lru = shard.S3FIFO }} }

// OrPrivate makes Open succeed on a system that has no zones, such as macOS or
// Windows, with a dictionary that only this process sees. The process's handles of
// one name and Dir share it, and it lasts until the process ends. Where there are
// zones, the option does nothing.
func OrPrivate() Option {
	return Option{"OrPrivate", takesPrivate, func(s *settings) { s.orPrivate = true }}
}

// ForCache is the settings for a zone that holds only what can be loaded again: AutoShards,
// S3FIFO, OrPrivate and a Timeout of a second. A later option overrides its part.
//
// With Open, the handle also creates the zone again if it is removed. Open itself waits
// for a process that is creating the zone, which for a large one takes over a second.
func ForCache() Option {
	return Option{"ForCache", takesShape, func(s *settings) {
		s.auto, s.lru, s.place.Timeout = true, shard.S3FIFO, time.Second
		s.orPrivate, s.renews, s.awaitsCreator = true, true, true
	}}
}

// collect applies opts to the defaults.
func collect(opts []Option, allowed takes) (settings, error) {
	s := settings{place: segment.Place{Owner: -1}, mode: 0o600, shards: 1}
	for _, o := range opts {
		if o.apply == nil {
			return s, fmt.Errorf("%w: the zero Option", dict.ErrInvalid)
		}
		if o.needs&^allowed != 0 {
			return s, fmt.Errorf("%w: the option %s does not apply here", dict.ErrInvalid, o.name)
		}
		o.apply(&s)
	}
	if err := segment.Supported(); err != nil && (!s.orPrivate || allowed&takesPrivate == 0) {
		return s, err
	}
	if s.place.Timeout < 0 {
		return s, fmt.Errorf("%w: the Timeout is negative", dict.ErrInvalid)
	}
	if s.mode&^fs.ModePerm != 0 || s.mode&0o600 != 0o600 {
		return s, fmt.Errorf("%w: mode %#o: want permission bits that include 0600", dict.ErrInvalid, uint32(s.mode))
	}
	// A handle reopens the name later, when the working directory may differ.
	var err error
	s.dir, err = filepath.Abs(segment.Dir(s.dir))
	return s, err
}

// parse is collect for a function of one zone.
func parse(opts []Option, name string, allowed takes) (settings, error) {
	s, err := collect(opts, allowed)
	if err != nil {
		return s, err
	}
	s.place.Path = segment.Path(s.dir, name)
	return s, ValidName(name)
}

const maxName = 200

// ValidName says why name cannot be a zone's, if it cannot. A name is 1 to 200
// bytes of UTF-8, without "/", ".." or control characters.
func ValidName(name string) error {
	var why string
	switch {
	case name == "":
		why = "is empty"
	case len(name) > maxName:
		why = fmt.Sprintf("is longer than %d bytes", maxName)
	case strings.Contains(name, "/"):
		why = `contains "/"`
	case strings.Contains(name, "..") || name == ".":
		why = `is "." or contains ".."`
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		why = "contains a control character or is not UTF-8"
	default:
		return nil
	}
	return fmt.Errorf("%w: the zone's name %s", dict.ErrInvalid, why)
}
