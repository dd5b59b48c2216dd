// Package cache is a typed cache that all processes of a host share.
//
//	zone, err := shm.Open("app", 64<<20, shm.ForCache())
//	users, err := cache.New(zone.Dict, "users", cache.Options[User]{
//		TTL: time.Minute, Stale: time.Hour, ErrorTTL: time.Second,
//		LoadTimeout: 5 * time.Second, MaxLoads: 32,
//		NotFound: func(err error) bool { return errors.Is(err, sql.ErrNoRows) },
//		OnError:  func(err error) { log.Print(err) },
//	})
//	user, err := users.Load(ctx, id, func(ctx context.Context) (User, time.Duration, error) {
//		user, err := db.User(ctx, id)
//		return user, 0, err
//	})
//
// Of all callers on the host that miss together, one runs its loader, and the others
// share the value or the failure. If that process is killed or stopped, the next caller
// takes over. Set, Delete and Clear win over loads in flight, so "update the database, then
// delete the key" is safe.
//
// # Versions
//
// The zone holds encoded values, each marked with a fingerprint of its type. A program in
// which the type has other fields is another version. It never sees a half-filled value.
// Each version loads and keeps its own values and failures, and waits only for its own
// loads. Set, Delete and Clear by any version hold for all.
//
// # Local
//
// Decoding is most of the cost of a hit. With [Options.Local], a process keeps the values
// that it has decoded. Each hit still asks the zone whether the key has been written
// since, so no read is ever behind a finished write in any process. Such values are shared
// by all callers in the process, and must not be changed.
//
// # Tests
//
// A cache on a private dictionary, from [dict.New], follows the clock of testing/synctest.
package cache
