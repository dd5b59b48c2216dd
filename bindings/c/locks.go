//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"strings"
	"sync"
)

// heldLocks has the function that releases each named lock of a handle.
type heldLocks struct {
	mu     sync.Mutex
	unlock map[string]func()
}

// lockTarget is target for a call on a named lock.
func lockTarget(h C.shdict_handle, name *C.const_char, n C.size_t) (*attachment, string, C.int) {
	a := attachmentOf(h)
	if a == nil || target(h, name, n) == nil {
		return nil, "", badTarget(h, n)
	}
	return a, stringAt(name, n), C.SHDICT_OK
}

//export goTryLock
func goTryLock(h C.shdict_handle, name *C.const_char, nameLen C.size_t) C.int {
	a, view, rc := lockTarget(h, name, nameLen)
	if rc != C.SHDICT_OK {
		return rc
	}
	kept := strings.Clone(view) // it outlives the call
	unlock, ok, err := a.zone.TryLock(kept)
	if err != nil {
		return failure(err)
	} else if !ok {
		return C.SHDICT_LOCKED
	}
	a.locks.mu.Lock()
	defer a.locks.mu.Unlock()
	if a.locks.unlock == nil {
		a.locks.unlock = map[string]func(){}
	}
	a.locks.unlock[kept] = unlock
	return C.SHDICT_OK
}

//export goUnlock
func goUnlock(h C.shdict_handle, name *C.const_char, nameLen C.size_t) C.int {
	a, view, rc := lockTarget(h, name, nameLen)
	if rc != C.SHDICT_OK {
		return rc
	}
	a.locks.mu.Lock()
	unlock := a.locks.unlock[view]
	delete(a.locks.unlock, view)
	a.locks.mu.Unlock()
	if unlock == nil {
		return C.SHDICT_NOT_FOUND
	}
	unlock()
	return C.SHDICT_OK
}
