//go:build cgo && linux

package main

// #include "private.h"
import "C"

import (
	"errors"

	"github.com/shdict/shdict/dict"
)

//export goGet
func goGet(h C.shdict_handle, key *C.const_char, keyLen C.size_t, opts C.uint32_t, buf *C.char, size C.size_t, item *C.shdict_item) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	if !canReceive(buf, size, item) {
		return badReceiver(item)
	}
	b := bytesAt(buf, min(size, dict.MaxValueLen))
	var it dict.Item
	var err error
	switch opts {
	case 0:
		it, err = d.GetInto(k, b[:0])
	case C.SHDICT_STALE:
		it, err = d.GetStale(k)
	case C.SHDICT_DELETE:
		it, err = d.GetAndDelete(k)
	default:
		return badOpts("shdict_get", opts)
	}
	if err != nil {
		return failure(err)
	}
	if opts != 0 || it.Kind() != dict.KindString {
		deliver(it, b, item)
	} else if data := it.Bytes(); sameStart(data, b) { // GetInto has put it there
		describe(item, C.SHDICT_STRING, it.Flags, false, data)
	} else {
		deliverString(data, it.Flags, false, b, item)
	}
	return C.SHDICT_OK
}

//export goSet
func goSet(h C.shdict_handle, key *C.const_char, keyLen C.size_t, value *C.const_value, ttl C.int64_t, flags, opts C.uint32_t, forcible *C.int) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	v, rc := valueOf(value)
	if rc != C.SHDICT_OK {
		return rc
	}
	var room optionList
	list := room.of(ttl, flags, opts)
	var evicted bool
	var err error
	switch opts &^ (C.SHDICT_PINNED | C.SHDICT_KEEP) {
	case 0:
		evicted, err = d.Set(k, v, list...)
	case C.SHDICT_ADD:
		evicted, err = d.Add(k, v, list...)
	case C.SHDICT_REPLACE:
		evicted, err = d.Replace(k, v, list...)
	case C.SHDICT_SAFE:
		err = d.SafeSet(k, v, list...)
	case C.SHDICT_SAFE | C.SHDICT_ADD:
		err = d.SafeAdd(k, v, list...)
	default:
		return badOpts("shdict_set", opts)
	}
	put(forcible, truth(evicted))
	return codeOf(err)
}

//export goDelete
func goDelete(h C.shdict_handle, key *C.const_char, keyLen C.size_t) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	return codeOf(d.Delete(k))
}

//export goIncr
func goIncr(h C.shdict_handle, key *C.const_char, keyLen C.size_t, delta, start C.double, ttl C.int64_t, opts C.uint32_t, result *C.double, forcible *C.int) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	var room optionList
	var list []dict.Option
	switch {
	case opts&^C.SHDICT_PINNED == C.SHDICT_INIT:
		list = append(room.of(ttl, 0, opts), dict.Init(float64(start)))
	case opts != 0:
		return badOpts("shdict_incr", opts)
	case start != 0 || ttl != 0:
		return invalid("init and init_ttl_ms need SHDICT_INIT")
	}
	n, evicted, err := d.Incr(k, float64(delta), list...)
	if err != nil {
		return failure(err)
	}
	put(result, C.double(n))
	put(forcible, truth(evicted))
	return C.SHDICT_OK
}

//export goCAS
func goCAS(h C.shdict_handle, key *C.const_char, keyLen C.size_t, expected, value *C.const_value, ttl C.int64_t, flags, opts C.uint32_t) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	old, rc := valueOf(expected)
	if rc != C.SHDICT_OK {
		return rc
	}
	v, rc := valueOf(value)
	if rc != C.SHDICT_OK {
		return rc
	}
	var room optionList
	list := room.of(ttl, flags, opts)
	var done bool
	var err error
	switch {
	case opts&^(C.SHDICT_PINNED|C.SHDICT_KEEP) != 0:
		return badOpts("shdict_cas", opts)
	case v.Kind() != dict.KindNil:
		done, err = d.CompareAndSwap(k, old, v, list...)
	case len(list) > 0:
		return invalid("a cas that deletes takes no TTL, flags or options")
	case old.Kind() != dict.KindNil:
		done, err = d.CompareAndDelete(k, old)
	default:
		// From missing to missing: there is only the comparison to do.
		if _, err = d.Get(k); errors.Is(err, dict.ErrNotFound) {
			return C.SHDICT_OK
		}
	}
	if err == nil && !done {
		return C.SHDICT_MISMATCH
	}
	return codeOf(err)
}

//export goTTL
func goTTL(h C.shdict_handle, key *C.const_char, keyLen C.size_t, ms *C.int64_t) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	left, err := d.TTL(k)
	return counted(int(left.Milliseconds()), err, ms)
}

//export goExpire
func goExpire(h C.shdict_handle, key *C.const_char, keyLen C.size_t, ttl C.int64_t) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	return codeOf(d.Expire(k, duration(ttl)))
}

//export goTouch
func goTouch(h C.shdict_handle, key *C.const_char, keyLen C.size_t, ttl C.int64_t) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	return codeOf(d.Touch(k, duration(ttl)))
}

//export goPush
func goPush(h C.shdict_handle, key *C.const_char, keyLen C.size_t, value *C.const_value, ttl C.int64_t, opts C.uint32_t, length *C.int64_t) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	v, rc := valueOf(value)
	if rc != C.SHDICT_OK {
		return rc
	}
	if opts&^(C.SHDICT_FRONT|C.SHDICT_PINNED) != 0 {
		return badOpts("shdict_push", opts)
	}
	var room optionList
	list := room.of(ttl, 0, opts)
	var n int
	var err error
	if opts&C.SHDICT_FRONT != 0 {
		n, err = d.LPush(k, v, list...)
	} else {
		n, err = d.RPush(k, v, list...)
	}
	return counted(n, err, length)
}

//export goPop
func goPop(h C.shdict_handle, key *C.const_char, keyLen C.size_t, opts C.uint32_t, buf *C.char, size C.size_t, item *C.shdict_item) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	if !canReceive(buf, size, item) {
		return badReceiver(item)
	}
	b := bytesAt(buf, min(size, dict.MaxValueLen))
	if opts&^C.SHDICT_FRONT != 0 {
		return badOpts("shdict_pop", opts)
	}
	var it dict.Item
	var err error
	if opts&C.SHDICT_FRONT != 0 {
		it.Value, err = d.LPop(k)
	} else {
		it.Value, err = d.RPop(k)
	}
	if err != nil {
		return failure(err)
	}
	deliver(it, b, item)
	return C.SHDICT_OK
}

//export goLLen
func goLLen(h C.shdict_handle, key *C.const_char, keyLen C.size_t, length *C.int64_t) C.int {
	d := target(h, key, keyLen)
	if d == nil {
		return badTarget(h, keyLen)
	}
	k := stringAt(key, keyLen)
	n, err := d.LLen(k)
	return counted(n, err, length)
}
