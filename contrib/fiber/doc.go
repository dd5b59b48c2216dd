// Package shmfiber lets the processes of a Fiber v3 application share sessions, cached
// pages, idempotency keys and rate limits. With prefork, each child otherwise has its own: two children
// admit twice the limit, and lose each other's sessions.
//
//	zone, err := shm.Open("app", 64<<20, shm.AutoShards(), shm.S3FIFO())
//	limits, err := shmfiber.NewLimiter(zone.Dict, "api")
//	sessions, err := shmfiber.NewStorage(zone.Dict, "sessions")
//	pages, err := shmfiber.NewCacheStorage(zone.Dict, "pages")
//	replies, err := shmfiber.NewStorage(zone.Dict, "replies")
//	locks, err := shmfiber.NewLocker(zone.Dict, "replies")
//
//	app.Use(limiter.New(limiter.Config{Max: 100, LimiterMiddleware: limits}))
//	app.Use(session.New(session.Config{Storage: sessions}))
//	app.Use(idempotency.New(idempotency.Config{Storage: replies, Lock: locks}))
//	app.Get("/news", cache.New(cache.Config{Storage: pages}), news)
//	app.Listen(":3000", fiber.ListenConfig{EnablePrefork: true})
//
// Limits and the entries of [NewStorage] are pinned, so cached pages make room for them
// and never the other way round. Once pinned entries fill the zone, a new session or a
// new client of the limiter fails with [dict.ErrNoMemory] until others expire. Where
// anyone can start a session, give sessions a zone of their own.
//
// The folder examples has two whole programs: prefork, and dogs, a worker for shdict-master.
package shmfiber
