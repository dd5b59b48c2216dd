//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"slices"
	"sync/atomic"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

const maxHandles = 4096

// A handle is the next number of a counter whose slot, the number modulo the
// table's size, is free. A closed handle thus finds nothing or another number.
var (
	handles    [maxHandles]atomic.Pointer[attachment]
	lastHandle atomic.Uint32
)

type attachment struct {
	handle C.shdict_handle
	zone   *shm.Zone
}

// register returns 0 where the table is full.
func register(z *shm.Zone) C.shdict_handle {
	for range maxHandles + 1 {
		h := C.shdict_handle(lastHandle.Add(1))
		if h != 0 && handles[h%maxHandles].CompareAndSwap(nil, &attachment{h, z}) {
			return h
		}
	}
	return 0
}

func lookup(h C.shdict_handle) (*dict.Dict, C.int) {
	if a := handles[h%maxHandles].Load(); a != nil && a.handle == h {
		return a.zone.Dict, C.SHDICT_OK
	}
	return nil, C.SHDICT_CLOSED
}

//export goAttach
func goAttach(name *C.const_char, options *C.const_options, size C.size_t, out *C.shdict_handle) C.int {
	if name == nil || out == nil {
		return invalid("shdict_attach needs a name and a place for the handle")
	}
	opts, rc := attachOptions(options, size)
	if rc != C.SHDICT_OK {
		return rc
	}
	z, err := shm.Attach(C.GoString(name), opts...)
	if err != nil {
		return failure(err)
	}
	h := register(z)
	if h == 0 {
		_ = z.Close() // the full table is the failure to report
		return explain(C.SHDICT_SYSTEM, "too many open handles: close some, or share one per zone")
	}
	*out = h
	return C.SHDICT_OK
}

// maxStruct bounds the size that a caller may claim for a struct that can grow.
const maxStruct = 4096

func attachOptions(given *C.const_options, size C.size_t) ([]shm.Option, C.int) {
	var o C.const_options
	if given != nil {
		if size < C.sizeof_shdict_options || size > maxStruct {
			return nil, invalid("%d is not the size of a shdict_options", size)
		}
		newer := bytesAt(given, size)[C.sizeof_shdict_options:]
		if slices.ContainsFunc(newer, func(b byte) bool { return b != 0 }) {
			return nil, invalid("shdict_options sets a field that this version of the library lacks")
		}
		o = *given
	}
	var opts []shm.Option
	switch {
	case o.opts == C.SHDICT_OWNER:
		opts = append(opts, shm.Owner(int(o.owner)))
	case o.opts != 0:
		return nil, badOpts("shdict_attach", o.opts)
	case o.owner != 0:
		return nil, invalid("shdict_options.owner needs SHDICT_OWNER in opts")
	}
	dir := C.GoString(o.dir)
	if dir == "" {
		dir = C.GoString(C.host_zone_dir())
	}
	if dir != "" {
		opts = append(opts, shm.Dir(dir))
	}
	return opts, C.SHDICT_OK
}

//export goClose
func goClose(h C.shdict_handle) C.int {
	slot := &handles[h%maxHandles]
	a := slot.Load()
	if a == nil || a.handle != h || !slot.CompareAndSwap(a, nil) {
		return C.SHDICT_CLOSED
	}
	return codeOf(a.zone.Close())
}
