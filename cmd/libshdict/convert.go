//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"fmt"
	"math"
	"time"

	"github.com/shdict/shdict/dict"
)

// target resolves what every call on a key starts with. The key is a view of
// the caller's memory, as are the values below: none may outlive the call.
func target(h C.shdict_handle, key *C.const_char, n C.size_t) (*dict.Dict, string, C.int) {
	d, rc := lookup(h)
	switch {
	case rc != C.SHDICT_OK:
		return nil, "", rc
	case n > dict.MaxKeyLen:
		return nil, "", C.SHDICT_KEY_TOO_LONG
	case key == nil && n > 0:
		return nil, "", invalid("the key is NULL")
	}
	return d, stringAt(key, n), C.SHDICT_OK
}

func valueOf(v *C.const_value) (dict.Value, C.int) {
	if v == nil {
		return dict.Value{}, invalid("the value is NULL")
	}
	switch v.kind {
	case C.SHDICT_NIL:
		return dict.Value{}, C.SHDICT_OK
	case C.SHDICT_NUMBER:
		return dict.Number(float64(v.number)), C.SHDICT_OK
	case C.SHDICT_BOOLEAN:
		return dict.Bool(v.boolean != 0), C.SHDICT_OK
	case C.SHDICT_STRING:
		if v.len > dict.MaxValueLen {
			return dict.Value{}, explain(C.SHDICT_NO_MEMORY, fmt.Sprintf("no memory: a value of %d bytes is over the limit of %d", v.len, dict.MaxValueLen))
		}
		if v.data == nil && v.len > 0 {
			return dict.Value{}, invalid("the value's data is NULL")
		}
		return dict.String(stringAt(v.data, v.len)), C.SHDICT_OK
	}
	return dict.Value{}, C.SHDICT_BAD_VALUE_TYPE
}

// bufferOf checks where a read's result is to go, before a pop takes anything.
func bufferOf(buf *C.char, size C.size_t, item *C.shdict_item) ([]byte, C.int) {
	if item == nil {
		return nil, invalid("the item is NULL")
	}
	if buf == nil && size > 0 {
		return nil, invalid("the buffer is NULL")
	}
	return bytesAt(buf, min(size, dict.MaxValueLen)), C.SHDICT_OK
}

// deliver fills item, with a string in buf or else in a spill. GetInto has put
// one that fits there already.
func deliver(it *dict.Item, fromGetInto bool, buf []byte, item *C.shdict_item) {
	// Field by field, since only point may store the pointers.
	v := &item.value
	item.flags, item.stale = C.uint32_t(it.Flags), truth(it.Stale)
	v.boolean, v.number, v.len = 0, 0, 0
	switch it.Kind() {
	case dict.KindNumber:
		v.kind, v.number, buf = C.SHDICT_NUMBER, C.double(it.Number()), nil
	case dict.KindBool:
		v.kind, v.boolean, buf = C.SHDICT_BOOLEAN, truth(it.Bool()), nil
	default:
		var data []byte
		if fromGetInto {
			data = it.Bytes()
		} else {
			data = contents(it.Value)
		}
		if len(data) > len(buf) {
			buf = cBytes(len(data))
			point(&item.spill, buf)
		}
		if !sameStart(data, buf) {
			copy(buf, data)
		}
		v.kind, v.len = C.SHDICT_STRING, C.size_t(len(data))
	}
	point(&v.data, buf)
}

// put stores a result that the caller may have declined.
func put[T C.int | C.int64_t | C.double](out *T, v T) {
	if out != nil {
		*out = v
	}
}

// counted returns the code of a call whose result is a count.
func counted(n int, err error, out *C.int64_t) C.int {
	if err != nil {
		return failure(err)
	}
	put(out, C.int64_t(n))
	return C.SHDICT_OK
}

func truth(b bool) C.int {
	if b {
		return 1
	}
	return 0
}

// duration saturates, so that a huge TTL stays huge and a negative one an error.
func duration(ms C.int64_t) time.Duration {
	const most = math.MaxInt64 / C.int64_t(time.Millisecond)
	return time.Duration(max(-most, min(ms, most))) * time.Millisecond
}

// optionList is room on the caller's stack for the options of any write.
type optionList [4]dict.Option

func (l *optionList) of(ttl C.int64_t, flags, opts C.uint32_t) []dict.Option {
	list := l[:0]
	if ttl != 0 {
		list = append(list, dict.TTL(duration(ttl)))
	}
	if flags != 0 {
		list = append(list, dict.Flags(uint32(flags)))
	}
	if opts&C.SHDICT_PINNED != 0 {
		list = append(list, dict.Pinned())
	}
	if opts&C.SHDICT_KEEP != 0 {
		list = append(list, dict.Keep())
	}
	return list
}
