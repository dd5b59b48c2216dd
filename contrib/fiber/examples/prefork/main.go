// Prefork is a Fiber application whose children share a rate limit, sessions, cached pages
// and idempotency keys. It needs no master.
//
//	go run ./examples/prefork
//	curl -i -b jar -c jar http://127.0.0.1:3000/visits
//	curl -i http://127.0.0.1:3000/pages/news
//
// Its zone outlasts it, until "shdict rm prefork" or a reboot.
package main

import (
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/cache"
	"github.com/gofiber/fiber/v3/middleware/idempotency"
	"github.com/gofiber/fiber/v3/middleware/limiter"
	"github.com/gofiber/fiber/v3/middleware/session"

	shmfiber "github.com/shdict/shdict/contrib/fiber"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

func main() {
	addr := flag.String("listen", "127.0.0.1:3000", "the address to serve")
	limit := flag.Int("limit", 100, "requests that a client may make in an hour")
	flag.Parse()
	log.Fatal(run(*addr, *limit))
}

func run(addr string, limit int) error {
	zone, err := shm.Open("prefork", 8<<20, shm.AutoShards(), shm.S3FIFO())
	if err != nil {
		return err
	}
	defer zone.Close()
	limits, err1 := shmfiber.NewLimiter(zone.Dict, "clients")
	sessions, err2 := shmfiber.NewStorage(zone.Dict, "sessions")
	pages, err3 := shmfiber.NewCacheStorage(zone.Dict, "pages")
	replies, err4 := shmfiber.NewStorage(zone.Dict, "replies")
	locks, err5 := shmfiber.NewLocker(zone.Dict, "replies")
	if err := errors.Join(err1, err2, err3, err4, err5); err != nil {
		return err
	}

	app, pid := fiber.New(), strconv.Itoa(os.Getpid())
	app.Use(func(c fiber.Ctx) error {
		defer c.Set("X-Process", pid)
		return c.Next()
	})
	app.Use(limiter.New(limiter.Config{Max: limit, Expiration: time.Hour, LimiterMiddleware: limits}))
	app.Get("/visits", session.New(session.Config{Storage: sessions}), func(c fiber.Ctx) error {
		s := session.FromContext(c)
		visits, _ := s.Get("visits").(int)
		s.Set("visits", visits+1)
		return c.SendString(fmt.Sprintln("visit", visits+1))
	})
	app.Get("/pages/:name", cache.New(cache.Config{Storage: pages, Expiration: time.Hour}), func(c fiber.Ctx) error {
		return c.SendString(strings.Repeat(fmt.Sprintln("made by process", pid, "at", time.Now()), 500))
	})
	app.Post("/orders", idempotency.New(idempotency.Config{Storage: replies, Lock: locks}), func(c fiber.Ctx) error {
		n, _, err := zone.Incr("orders", 1, dict.Init(0), dict.Pinned())
		if err != nil {
			return err
		}
		time.Sleep(5 * time.Millisecond) // in place of a payment
		return c.SendString(fmt.Sprintln("order", n))
	})
	return app.Listen(addr, fiber.ListenConfig{EnablePrefork: true})
}
