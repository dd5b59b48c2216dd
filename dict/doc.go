// Package dict is OpenResty's ngx.shared.DICT over a block of memory: strings,
// numbers, booleans and lists by key, with flags, expiry and LRU eviction.
// Package shm puts a [Dict] in shared memory; [New] makes a private one.
//
// Every call on a key is atomic, across goroutines and processes. A key is 1 to
// 65,535 bytes of any kind. Test errors with [errors.Is].
//
// # Expiry and eviction
//
// An expired entry stays until something frees it, and only GetStale, TTL and
// Expire still see it. Every other call on a key first frees up to two expired
// entries from the cold end of the LRU. Every call that finds its key, but TTL
// and Expire, moves it to the warm end.
//
// A write that needs room takes free memory, then expired entries wherever they
// are, then the coldest live entries that are not pinned. Safe writes and pushes
// stop short of the last. A write that fails has evicted nothing, unless it paused
// in making room, and meanwhile its key changed or expired, or the room was pinned.
//
// With a lazy LRU, reads take no lock and neither sweep nor reorder; eviction
// gives an entry that was read a second chance. With shards, all of this holds
// in each shard.
//
// # Design
//
// These are the terms of the source:
//
//   - A view is one process's mapping of one generation of a zone. A resize or
//     a removal shuts the zone's gate, and calls then follow to the next view.
//   - A shard is a lock, an undo journal, a slab pool, an array of red-black
//     trees chosen by hash, and an LRU.
//   - A hold is one stay under a shard's lock. It is pinned: it may not block,
//     allocate or panic. It is a series of transactions that each leave the shard
//     whole. Long work counts its cost, and pauses when the hold is tired.
//   - A quick call is a hit on an entry of one chunk, done without a hold.
//   - An object is an entry, or an element of a list. It is one chunk, plus a
//     chain of blocks if it is larger than any chunk.
//   - A ring is a circular doubly linked list through the first words of chunks.
//     The LRU, each list, each chain and the trash are rings, and every chunk is
//     in exactly one, so any chunk can be moved.
//   - The trash holds objects too large to build or free in one transaction.
//   - A stamp is an entry's flush epoch and deadline in one number. A mark is a
//     lower bound on the stamps in a page.
package dict
