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

// target returns the dict for a call on a key, or nil where badTarget has the
// reason. The two are apart, as are others below, so that the compiler inlines
// what every call runs. The key and the values are views of the caller's memory,
// and none may outlive the call.
func target(h C.shdict_handle, key *C.const_char, n C.size_t) *dict.Dict {
	a := attachmentOf(h)
	if a == nil || n > dict.MaxKeyLen || key == nil && n > 0 {
		return nil
	}
	return a.zone
}

func badTarget(h C.shdict_handle, n C.size_t) C.int {
	switch {
	case attachmentOf(h) == nil:
		return C.SHDICT_CLOSED
	case n > dict.MaxKeyLen:
		return C.SHDICT_KEY_TOO_LONG
	}
	return invalid("the key is NULL")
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

// canReceive checks where a read's result is to go, before a pop takes anything.
func canReceive(buf *C.char, size C.size_t, item *C.shdict_item) bool {
	return item != nil && (buf != nil || size == 0)
}

func badReceiver(item *C.shdict_item) C.int {
	if item == nil {
		return invalid("the item is NULL")
	}
	return invalid("the buffer is NULL")
}

// deliver fills item, with a string in buf or else in a spill.
func deliver(it dict.Item, buf []byte, item *C.shdict_item) {
	v := &item.value
	switch it.Kind() {
	case dict.KindNumber:
		describe(item, C.SHDICT_NUMBER, it.Flags, it.Stale, nil)
		v.number = C.double(it.Number())
	case dict.KindBool:
		describe(item, C.SHDICT_BOOLEAN, it.Flags, it.Stale, nil)
		v.boolean = truth(it.Bool())
	default:
		deliverString(contents(it.Value), it.Flags, it.Stale, buf, item)
	}
}

func deliverString(data []byte, flags uint32, stale bool, buf []byte, item *C.shdict_item) {
	if len(data) > len(buf) {
		buf = cBytes(len(data))
		point(&item.spill, buf)
	}
	describe(item, C.SHDICT_STRING, flags, stale, buf[:copy(buf, data)])
}

// describe fills item field by field, since only point may store the pointer.
func describe(item *C.shdict_item, kind C.int32_t, flags uint32, stale bool, data []byte) {
	v := &item.value
	item.flags, item.stale = C.uint32_t(flags), truth(stale)
	v.kind, v.boolean, v.number, v.len = kind, 0, 0, C.size_t(len(data))
	point(&v.data, data)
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
	if ttl == 0 && flags|opts == 0 {
		return nil
	}
	return l.fill(ttl, flags, opts)
}

func (l *optionList) fill(ttl C.int64_t, flags, opts C.uint32_t) []dict.Option {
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
