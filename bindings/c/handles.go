//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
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
	zone   *dict.Dict
	locks  heldLocks
}

// register puts the handle of a zone in out. It closes the zone if the table is full.
func register(d *dict.Dict, out *C.shdict_handle) C.int {
	for range maxHandles + 1 {
		h := C.shdict_handle(lastHandle.Add(1))
		if h != 0 && handles[h%maxHandles].CompareAndSwap(nil, &attachment{handle: h, zone: d}) {
			*out = h
			return C.SHDICT_OK
		}
	}
	_ = d.Close() // the full table is the failure to report
	return explain(C.SHDICT_SYSTEM, "too many open handles: close some, or share one per zone")
}

// attachmentOf returns nil for a handle that is not open.
func attachmentOf(h C.shdict_handle) *attachment {
	if a := handles[h%maxHandles].Load(); a != nil && a.handle == h {
		return a
	}
	return nil
}

func lookup(h C.shdict_handle) (*dict.Dict, C.int) {
	if a := attachmentOf(h); a != nil {
		return a.zone, C.SHDICT_OK
	}
	return nil, C.SHDICT_CLOSED
}

// newHandle is what the calls that return a handle have in common.
func newHandle(call string, name *C.const_char, options *C.const_options, optionsSize C.size_t, out *C.shdict_handle,
	open func(string, ...shm.Option) (*shm.Zone, error),
) C.int {
	if out == nil {
		return invalid("%s needs a place for the handle", call)
	}
	opts, rc := zoneOptions(call, name, options, optionsSize)
	if rc != C.SHDICT_OK {
		return rc
	}
	z, err := open(C.GoString(name), opts...)
	if err != nil {
		return failure(err)
	}
	return register(z.Dict, out)
}

//export goAttach
func goAttach(name *C.const_char, options *C.const_options, optionsSize C.size_t, out *C.shdict_handle) C.int {
	if options != nil && optionsSize == C.sizeof_shdict_options && options.opts&C.NGX_SHDICT_CLOCK != 0 {
		return attachInNginx(name, options, out)
	}
	return newHandle("shdict_attach", name, options, optionsSize, out, shm.Attach)
}

//export goCreate
func goCreate(name *C.const_char, size C.int64_t, options *C.const_options, optionsSize C.size_t, out *C.shdict_handle) C.int {
	return newHandle("shdict_create", name, options, optionsSize, out, func(name string, opts ...shm.Option) (*shm.Zone, error) {
		return shm.Create(name, int64(size), opts...)
	})
}

//export goOpen
func goOpen(name *C.const_char, size C.int64_t, options *C.const_options, optionsSize C.size_t, out *C.shdict_handle) C.int {
	return newHandle("shdict_open", name, options, optionsSize, out, func(name string, opts ...shm.Option) (*shm.Zone, error) {
		return shm.Open(name, int64(size), opts...)
	})
}

//export goResize
func goResize(name *C.const_char, size C.int64_t, options *C.const_options, optionsSize C.size_t, dropped *C.int64_t) C.int {
	opts, rc := zoneOptions("shdict_resize", name, options, optionsSize)
	if rc != C.SHDICT_OK {
		return rc
	}
	n, err := shm.Resize(C.GoString(name), int64(size), opts...)
	return counted(n, err, dropped)
}

//export goRemove
func goRemove(name *C.const_char, options *C.const_options, optionsSize C.size_t) C.int {
	opts, rc := zoneOptions("shdict_remove", name, options, optionsSize)
	if rc != C.SHDICT_OK {
		return rc
	}
	return codeOf(shm.Remove(C.GoString(name), opts...))
}

//export goClose
func goClose(h C.shdict_handle) C.int {
	a := attachmentOf(h)
	if a == nil || !handles[h%maxHandles].CompareAndSwap(a, nil) {
		return C.SHDICT_CLOSED
	}
	return codeOf(a.zone.Close())
}
