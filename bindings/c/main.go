//go:build cgo && linux

// Libshdict is package shm as a C library, for -buildmode=c-shared. shdict.h
// documents it, and shdict.lua makes an ngx.shared.DICT of it.
//
// A call passes through entry.c, which turns away a forked child, to one Go
// function here, which views the caller's memory in place and calls the zone.
package main

// #cgo LDFLAGS: -Wl,--wrap=pthread_create
// #include "private.h"
import "C"

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"time"
)

func init() { C.host_restore_file_limit() }

// goBindThread has no work of its own: see host_bind_thread.
//
//export goBindThread
func goBindThread() {}

//export goLimitThreads
func goLimitThreads(n C.int) C.int {
	if n < 1 {
		return invalid("a limit of %d threads; the least is 1", n)
	}
	// A thread keeps its P between calls only while another P is idle. Without
	// the spare one the runtime would take it back, and wake a thread to do so.
	runtime.GOMAXPROCS(min(int(n), runtime.NumCPU()) + 1)
	// Next to nothing stays live, so this sets the heap's floor: 1 MB for 4. Any
	// sooner, it could start a collection with a thread for every CPU.
	debug.SetGCPercent(25)
	// The first timer makes the runtime open two descriptors, and abort if it cannot.
	// The host has some to spare now, and may have none later.
	time.AfterFunc(time.Hour, func() {}).Stop()
	return C.SHDICT_OK
}

func main() {
	fmt.Fprintln(os.Stderr, `libshdict is a C library, not a command: build it with "make lib"`)
	os.Exit(2)
}
