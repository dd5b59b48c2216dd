// Package limit has limits that hold exactly across all processes of a host: [Rate] on
// requests in a time, and [Concurrency] on requests at once.
//
//	zone, err := shm.Open("limits", 10<<20)
//	rate, err := limit.NewRate(zone.Dict, "api", 100, time.Minute, 20)
//	http.ListenAndServe(addr, rate.Middleware(nil)(mux))
//
// A limiter keeps one entry for each key that is in use. All processes that give the same
// name share them, and limiters of different names never meet.
//
// # A full zone
//
// The entries are pinned, so no flood of other keys can evict one and so lift its limit.
// They evict unpinned entries, such as a cache's, where they need the room. Once the zone
// is full of pinned entries, a call with a new key fails with [dict.ErrNoMemory], and the
// middleware answers it with 503. The keys that are there are limited as before, and room
// comes back as they fall idle.
//
// # Tests
//
// A limiter on a private dictionary, from [dict.New], follows the clock of testing/synctest.
package limit
