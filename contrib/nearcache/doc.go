// Package nearcache keeps a zone coherent with Redis or Valkey, so that all the
// processes of a host share one client-side cache. It also has a rate limit for
// all hosts, [Limiter].
//
// A [Cache] reads from the zone, and on a miss one process asks Redis for the
// whole host. Writes go to Redis. A change by any client of Redis reaches every
// process within milliseconds, and whatever fails, no read is older than
// [Options.MaxStaleness]. [Cache.Load] fills a missing key from a database, with
// one query for all hosts.
//
// # Design
//
// One Cache of the host is the tracker. It has a connection to each primary, with
// client tracking in broadcast mode, and deletes from the zone each key that
// Redis names. A delete cancels the store of a load in flight, so a slow reply
// never overwrites a later invalidation.
//
// The tracker keeps a lease in the zone. To renew it, it notes the time and makes
// a round trip on each tracking connection. Redis answers in order, so the reply
// proves that every change from before that time has been applied. Readers use
// the zone only while that time is recent, and otherwise ask Redis.
//
// An epoch is a stretch of time in which no invalidation was missed. The lease
// names the current one, and an entry counts only in the epoch that it was loaded
// in. So the cache is emptied by one write, which touches no other key.
//
// Correctness rests on the lease alone. The election of the tracker only saves
// connections: two trackers at once, such as one that was stopped and its
// successor, do no harm.
//
// Load has two levels. The callers of a process share a flight, and the caller
// that leads it competes with other processes for a claim in Redis. A script
// stores the value only if that claim still stands, and each write deletes it.
package nearcache
