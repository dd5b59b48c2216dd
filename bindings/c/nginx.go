//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"cmp"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/adopt"
	"github.com/shdict/shdict/shm"
)

//export goClaim
func goClaim(name *C.const_char, o *C.const_options, r *C.const_request, out *C.ngx_shdict_result) C.int {
	shape, rc := shapeOptions(o)
	if rc != C.SHDICT_OK {
		return rc
	}
	request := adopt.Request{
		Dir: C.GoString(o.dir), Name: C.GoString(name), Site: C.GoString(r.site),
		Start: adopt.Start(r.start), Persist: r.persist != 0, NativeInUse: r.native_in_use != 0,
		Size: int64(r.size), Shape: shape, Mode: fs.FileMode(cmp.Or(o.mode, 0o600)), UID: -1, GID: -1,
		HasShape: func(info shm.Info) bool { return hasShape(info, o) },
		Wait:     time.Duration(r.wait_ms) * time.Millisecond,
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
	out.outcome, out.native, out.fd = C.int32_t(result.Outcome), C.int32_t(result.Native), C.int32_t(fd)
	out.resize = truth(result.Resize) + truth(result.Growth < 0)
	out.note = C.CString(result.Note)
	return C.SHDICT_OK
}

//export goSweep
func goSweep(dir *C.const_char) C.int {
	adopt.Sweep(C.GoString(dir))
	return C.SHDICT_OK
}
