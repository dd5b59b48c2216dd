// Dogs is the classic example of ngx.shared.DICT, /set and /get, as a Fiber worker under
// shdict-master. In the root of a clone:
//
//	make build
//	go -C contrib/fiber build -o ../../build/ ./examples/dogs
//	build/shdict-master -c contrib/fiber/examples/dogs/shdict.conf
//	curl http://127.0.0.1:8080/set
//	curl http://127.0.0.1:8080/get
package main

import (
	"errors"
	"log"
	"runtime"
	"time"

	"github.com/gofiber/fiber/v3"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/worker"
)

func main() {
	// One thread a worker, as in nginx and in Fiber's prefork. A second would spend more in
	// looking for work than it gains, so raise worker_processes instead.
	runtime.GOMAXPROCS(1)
	if err := run(); err != nil {
		log.Fatal("dogs: ", err)
	}
}

func run() error {
	w, err := worker.Start()
	if err != nil {
		return err
	}
	defer w.Close()
	dogs, err := w.Zone("dogs")
	if err != nil {
		return err
	}

	app := fiber.New(fiber.Config{ReadTimeout: 10 * time.Second})
	app.Get("/set", func(c fiber.Ctx) error {
		if _, err := dogs.Set("Jim", dict.Number(8)); err != nil {
			return err
		}
		return c.SendString("STORED")
	})
	app.Get("/get", func(c fiber.Ctx) error {
		jim, err := dogs.Get("Jim")
		if errors.Is(err, dict.ErrNotFound) {
			return fiber.ErrNotFound
		} else if err != nil {
			return err
		}
		return c.SendString(jim.String())
	})

	// The master owns the sockets, so Fiber serves them and does not listen or fork.
	ended := make(chan error, len(w.Listeners()))
	for _, l := range w.Listeners() {
		go func() { ended <- app.Listener(l, fiber.ListenConfig{DisableStartupMessage: true}) }()
	}
	w.Ready()
	select {
	case err := <-ended:
		return err
	case <-w.Context().Done():
		return app.Shutdown()
	}
}
