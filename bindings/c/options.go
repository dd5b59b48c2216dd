//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"cmp"
	"io/fs"
	"slices"
	"time"

	"github.com/shdict/shdict/shm"
)

const (
	// maxStruct bounds the size that a caller may claim for a struct that can grow.
	maxStruct = 4096
	// firstOptionsSize is the size of a shdict_options in ABI 1.
	firstOptionsSize = 16
)

// zoneOptions translates a shdict_options of any version. Package shm refuses
// those that make no sense for the call.
func zoneOptions(call string, name *C.const_char, given *C.const_options, size C.size_t) ([]shm.Option, C.int) {
	if name == nil {
		return nil, invalid("%s needs the name of a zone", call)
	}
	var o C.const_options
	if given != nil {
		if size < firstOptionsSize || size > maxStruct {
			return nil, invalid("%d is not the size of a shdict_options", size)
		}
		theirs := bytesAt(given, size)
		newer := theirs[copy(bytesAt(&o, C.sizeof_shdict_options), theirs):]
		if slices.ContainsFunc(newer, func(b byte) bool { return b != 0 }) {
			return nil, invalid("shdict_options sets a field that this version of the library lacks")
		}
	}
	opts, rc := shapeOptions(&o)
	switch {
	case rc != C.SHDICT_OK:
		return nil, rc
	case o.opts&^C.SHDICT_OWNER != 0:
		return nil, badOpts(call, o.opts)
	case o.opts&C.SHDICT_OWNER != 0:
		opts = append(opts, shm.Owner(int(o.owner)))
	case o.owner != 0:
		return nil, invalid("shdict_options.owner needs SHDICT_OWNER in opts")
	}
	if o.timeout_ms != 0 {
		opts = append(opts, shm.Timeout(time.Duration(o.timeout_ms)*time.Millisecond))
	}
	if o.mode != 0 {
		opts = append(opts, shm.Mode(fs.FileMode(o.mode)))
	}
	if dir := zoneDir(&o); dir != "" {
		opts = append(opts, shm.Dir(dir))
	}
	return opts, C.SHDICT_OK
}

// shapeOptions returns the options for the shard count and the LRU mode.
func shapeOptions(o *C.const_options) ([]shm.Option, C.int) {
	var opts []shm.Option
	if o.shards == C.SHDICT_AUTO_SHARDS {
		opts = append(opts, shm.AutoShards())
	} else if o.shards != 0 {
		opts = append(opts, shm.Shards(int(o.shards)))
	}
	switch o.lru {
	case C.SHDICT_LRU_EXACT:
	case C.SHDICT_LRU_LAZY:
		opts = append(opts, shm.LazyLRU())
	case C.SHDICT_LRU_S3FIFO:
		opts = append(opts, shm.S3FIFO())
	default:
		return nil, invalid("shdict_options.lru is %d, which is no shdict_lru", o.lru)
	}
	return opts, C.SHDICT_OK
}

// zoneDir returns the folder that the options or the host's environment name, or "".
func zoneDir(o *C.const_options) string {
	return cmp.Or(C.GoString(o.dir), C.GoString(C.host_zone_dir()))
}
