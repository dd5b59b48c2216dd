//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"cmp"
	"io/fs"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/adopt"
	"github.com/shdict/shdict/internal/adopt/migrate"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/internal/shard"
)

var lruModes = [...]shard.Mode{C.SHDICT_LRU_EXACT: shard.Exact, C.SHDICT_LRU_LAZY: shard.Lazy, C.SHDICT_LRU_S3FIFO: shard.S3FIFO}

func placeOf(o *C.const_options) segment.Place {
	place := segment.Place{Owner: -1, Timeout: time.Duration(o.timeout_ms) * time.Millisecond}
	if o.opts&C.SHDICT_OWNER != 0 {
		place.Owner = int(o.owner)
	}
	return place
}

// attachInNginx is shdict_attach with NGX_SHDICT_CLOCK, which only shdict.lua passes.
func attachInNginx(name *C.const_char, o *C.const_options, out *C.shdict_handle) C.int {
	place := placeOf(o)
	place.Host.Clock = nginxClock()
	d, err := adopt.Attach(zoneDir(o), C.GoString(name), place)
	if err != nil {
		return failure(err)
	}
	return register(d, out)
}

//export goClaim
func goClaim(name *C.const_char, o *C.const_options, r *C.const_request, out *C.ngx_shdict_result) C.int {
	request := adopt.Request{
		Dir: C.GoString(o.dir), Name: C.GoString(name), Site: C.GoString(r.site),
		Start: adopt.Start(r.start), Persist: r.persist != 0, WasNative: r.was_native != 0,
		Size: int64(r.size), Shards: max(int(o.shards), 1), LRU: lruModes[o.lru], Mode: fs.FileMode(cmp.Or(o.mode, 0o600)), UID: -1, GID: -1,
		Wait: time.Duration(r.wait_ms) * time.Millisecond,
	}
	if o.shards == C.SHDICT_AUTO_SHARDS {
		request.Shards = adopt.AutoShards
	}
	if o.opts&C.SHDICT_OWNER != 0 {
		request.UID, request.GID = int(o.owner), int(r.group)
	}
	result, err := adopt.Claim(request)
	if err != nil {
		return failure(err)
	}
	fd := -1
	if result.Hold != nil {
		defer result.Hold.Close()
		if fd, err = unix.FcntlInt(result.Hold.Fd(), unix.F_DUPFD_CLOEXEC, 0); err != nil {
			return failure(os.NewSyscallError("dup", err))
		}
	}
	out.outcome, out.fd = C.int32_t(result.Outcome), C.int32_t(fd)
	out.abandoned, out.emptied = truth(result.Abandoned), truth(result.Emptied)
	out.resize = truth(result.Resize) + truth(result.Growth < 0)
	out.note = C.CString(result.Note)
	return C.SHDICT_OK
}

var followers sync.WaitGroup

//export goCopy
func goCopy(name *C.const_char, o *C.const_options, native *C.const_native, refused *C.int64_t) C.int {
	d, err := adopt.Attach(zoneDir(o), C.GoString(name), placeOf(o))
	if err != nil {
		return failure(err)
	}
	var log *os.File
	if native.log >= 0 {
		log = os.NewFile(uintptr(native.log), "the log of writes")
	}
	done := func() {
		log.Close() // which tells the new workers; a nil one does nothing
		d.Close()
	}
	m, err := migrate.New(nativeDict(native), d, log)
	if err == nil {
		err = m.Copy(native.overwrite != 0)
	}
	rc := counted(m.Refused, err, refused)
	if err != nil || log == nil {
		done()
		return rc
	}
	workers := workersOf(native)
	followers.Go(func() {
		defer done()
		m.Follow(workers)
	})
	return rc
}

//export goAwaitFollowers
func goAwaitFollowers() C.int {
	followers.Wait()
	return C.SHDICT_OK
}

//export goRetire
func goRetire(dir, name *C.const_char) C.int {
	return codeOf(adopt.Retire(C.GoString(dir), C.GoString(name)))
}

//export goSweep
func goSweep(dir *C.const_char) C.int {
	adopt.Sweep(C.GoString(dir))
	return C.SHDICT_OK
}
