//go:build cgo && linux

package main

// #include "private.h"
import "C"

//export goFlushAll
func goFlushAll(h C.shdict_handle) C.int {
	d, rc := lookup(h)
	if rc != C.SHDICT_OK {
		return rc
	}
	return codeOf(d.FlushAll())
}

//export goDeletePrefix
func goDeletePrefix(h C.shdict_handle, prefix *C.const_char, prefixLen C.size_t, deleted *C.int64_t) C.int {
	d := target(h, prefix, prefixLen)
	if d == nil {
		return badTarget(h, prefixLen)
	}
	p := stringAt(prefix, prefixLen)
	n, err := d.DeletePrefix(p)
	return counted(n, err, deleted)
}

//export goFlushExpired
func goFlushExpired(h C.shdict_handle, limit C.int64_t, freed *C.int64_t) C.int {
	d, rc := lookup(h)
	if rc != C.SHDICT_OK {
		return rc
	}
	n, err := d.FlushExpired(int(limit))
	return counted(n, err, freed)
}

//export goGetKeys
func goGetKeys(h C.shdict_handle, limit C.int64_t, out **C.shdict_key, count *C.int64_t) C.int {
	d, rc := lookup(h)
	if rc != C.SHDICT_OK {
		return rc
	}
	if out == nil || count == nil {
		return invalid("shdict_get_keys needs a place for the keys and for their count")
	}
	keys, err := d.GetKeys(int(limit))
	if err != nil {
		return failure(err)
	}
	point(out, keyBlock(keys))
	*count = C.int64_t(len(keys))
	return C.SHDICT_OK
}

//export goCapacity
func goCapacity(h C.shdict_handle, bytes *C.int64_t) C.int {
	d, rc := lookup(h)
	if rc == C.SHDICT_OK {
		put(bytes, C.int64_t(d.Capacity()))
	}
	return rc
}

//export goFreeSpace
func goFreeSpace(h C.shdict_handle, bytes *C.int64_t) C.int {
	d, rc := lookup(h)
	if rc == C.SHDICT_OK {
		put(bytes, C.int64_t(d.FreeSpace()))
	}
	return rc
}

//export goStats
func goStats(h C.shdict_handle, out *C.shdict_statistics, size C.size_t) C.int {
	d, rc := lookup(h)
	if rc != C.SHDICT_OK {
		return rc
	}
	if out == nil || size == 0 || size%8 != 0 || size > maxStruct {
		return invalid("shdict_stats needs a shdict_statistics and its size")
	}
	s, err := d.Stats()
	if err != nil {
		return failure(err)
	}
	type u = C.uint64_t
	all := C.shdict_statistics{
		capacity: u(s.Capacity), shards: u(s.Shards), lazy_lru: u(truth(s.LazyLRU)),
		entries: u(s.Entries), expired_entries: u(s.ExpiredEntries), pinned_entries: u(s.PinnedEntries),
		used_bytes: u(s.UsedBytes), expired_bytes: u(s.ExpiredBytes), pinned_bytes: u(s.PinnedBytes),
		free_bytes: u(s.FreeBytes), slack_bytes: u(s.SlackBytes), overhead_bytes: u(s.OverheadBytes),
		hits: u(s.Hits), misses: u(s.Misses), writes: u(s.Writes),
		evictions: u(s.Evictions), expirations: u(s.Expirations), refused: u(s.Refused),
		lock_waits: u(s.LockWaits), recoveries: u(s.Recoveries), attached: u(s.Attached),
		s3fifo: u(truth(s.S3FIFO)),
	}
	// The caller's struct may be an older or a newer one than ours.
	theirs := bytesAt(out, size)
	clear(theirs[copy(theirs, bytesAt(&all, C.sizeof_shdict_statistics)):])
	return C.SHDICT_OK
}
