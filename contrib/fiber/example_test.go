package shmfiber_test

import (
	"fmt"
	"log"
	"net/http/httptest"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/cache"
	"github.com/gofiber/fiber/v3/middleware/limiter"

	shmfiber "github.com/shdict/shdict/contrib/fiber"
	"github.com/shdict/shdict/dict"
)

// Two apps stand in for two processes, and a private dictionary for zone.Dict.
func Example() {
	d, err := dict.New(dict.Config{Size: 1 << 20, S3FIFO: true})
	if err != nil {
		log.Fatal(err)
	}
	newApp := func() *fiber.App {
		limits, err := shmfiber.NewLimiter(d, "api")
		if err != nil {
			log.Fatal(err)
		}
		pages, err := shmfiber.NewCacheStorage(d, "pages")
		if err != nil {
			log.Fatal(err)
		}
		app := fiber.New()
		app.Use(limiter.New(limiter.Config{Max: 2, Expiration: time.Hour, LimiterMiddleware: limits}))
		app.Get("/", cache.New(cache.Config{Storage: pages}), func(c fiber.Ctx) error { return c.SendString("news") })
		return app
	}
	first, second := newApp(), newApp()
	for _, app := range []*fiber.App{first, second, first} {
		resp, err := app.Test(httptest.NewRequest(fiber.MethodGet, "/", nil), fiber.TestConfig{Timeout: time.Minute})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(resp.StatusCode, resp.Header.Values("X-Cache"))
	}
	// Output:
	// 200 [miss]
	// 200 [hit]
	// 429 []
}
