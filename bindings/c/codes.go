//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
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
	{dict.ErrBusy, C.SHDICT_BUSY},
	{shm.ErrMastered, C.SHDICT_MASTERED},
	{fs.ErrExist, C.SHDICT_EXISTS},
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
	for _, c := range codes {
		// A miss is no rare event, and its bare error has nothing to add to the code.
		if err == c.err && c.code < C.SHDICT_INVALID { //nolint:errorlint // a wrapped one has a cause to explain
			return c.code
		}
	}
	for _, c := range codes {
		if errors.Is(err, c.err) {
			return explain(c.code, err.Error())
		}
	}
	return explain(C.SHDICT_SYSTEM, err.Error())
}

// explain leaves text for shdict_cause. A call from C stays on its thread,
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
