//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/shdict/shdict/dict"
)

var codes = [...]struct {
	err  error
	code C.int
}{
	{dict.ErrNotFound, C.SHDICT_NOT_FOUND},
	{dict.ErrExists, C.SHDICT_EXISTS},
	{dict.ErrNoMemory, C.SHDICT_NO_MEMORY},
	{dict.ErrNotNumber, C.SHDICT_NOT_NUMBER},
	{dict.ErrIsList, C.SHDICT_IS_LIST},
	{dict.ErrNotList, C.SHDICT_NOT_LIST},
	{dict.ErrBadValueType, C.SHDICT_BAD_VALUE_TYPE},
	{dict.ErrEmptyKey, C.SHDICT_EMPTY_KEY},
	{dict.ErrKeyTooLong, C.SHDICT_KEY_TOO_LONG},
	{dict.ErrInvalid, C.SHDICT_INVALID},
	{dict.ErrClosed, C.SHDICT_CLOSED},
	{dict.ErrRemoved, C.SHDICT_NO_ZONE},
	{dict.ErrCorrupt, C.SHDICT_CORRUPT},
	{fs.ErrNotExist, C.SHDICT_NO_ZONE},
	{fs.ErrPermission, C.SHDICT_PERMISSION},
}

func codeOf(err error) C.int {
	if err == nil {
		return C.SHDICT_OK
	}
	return failure(err)
}

func failure(err error) C.int {
	code := C.int(C.SHDICT_SYSTEM)
	for i := range codes {
		if errors.Is(err, codes[i].err) {
			code = codes[i].code
			break
		}
	}
	// The other codes have one cause each, and a fixed text.
	if code >= C.SHDICT_INVALID {
		explain(code, err.Error())
	}
	return code
}

// explain leaves text for shdict_strerror. A call from C stays on its thread,
// so the text reaches the right one.
func explain(code C.int, text string) C.int {
	C.explain(code, C.CString(text))
	return code
}

func invalid(format string, args ...any) C.int {
	return explain(C.SHDICT_INVALID, fmt.Sprintf(format, args...))
}

func badOpts(call string, opts C.uint32_t) C.int {
	return invalid("%s does not take the options %#x", call, opts)
}
