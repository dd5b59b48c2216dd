// Package dict is OpenResty's ngx.shared.DICT: strings, numbers, booleans and lists
// by key, with flags, expiry and eviction. Package shm puts a [Dict] in shared memory;
// [New] makes a private one.
//
// Every call on a key is atomic, across goroutines and processes. A key is 1 to
// 65,535 bytes of any kind. Test errors with [errors.Is].
//
// # Expiry and eviction
//
// An expired entry stays until something frees it, and only GetStale, TTL and Expire
// still see it. As in OpenResty, most calls on a key first free up to two expired
// entries from the cold end of the LRU, and move the key to its warm end. GetStale does
// only the second, and TTL, Expire and Touch do neither.
//
// A write that needs room takes free memory, then expired entries wherever they are,
// then the coldest live entries that are not pinned. Safe writes and pushes stop short of
// the last. A write that fails has evicted nothing, unless it had to pause in making room,
// and meanwhile its key changed or expired, the room was pinned, or its time-out passed.
//
// With a lazy LRU, reads take no lock and neither sweep nor reorder; eviction gives an
// entry that was read a second chance. With S3-FIFO that holds for overwrites too, and new
// keys that are not used again are evicted first. With shards, all of this holds in each
// shard.
package dict
