package nearcache_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/shm"
)

func Example() {
	ctx := context.Background()
	zone, err := shm.Open("near", 32<<20, shm.AutoShards(), shm.S3FIFO(), shm.Timeout(100*time.Millisecond))
	if err != nil {
		log.Fatal(err)
	}
	defer zone.Close()

	c, err := nearcache.New(ctx, zone.Dict, nearcache.Options{URL: "redis://127.0.0.1:6379", Prefixes: []string{"user:"}})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	if err := c.Set(ctx, "user:1", "Ada", time.Hour); err != nil {
		log.Fatal(err)
	}
	fmt.Println(c.Get(ctx, "user:1")) // Ada <nil>
}

func ExampleTyped_Load() {
	ctx := context.Background()
	zone, err := shm.Open("near", 32<<20, shm.AutoShards(), shm.S3FIFO(), shm.Timeout(100*time.Millisecond))
	if err != nil {
		log.Fatal(err)
	}
	defer zone.Close()

	c, err := nearcache.New(ctx, zone.Dict, nearcache.Options{
		URL: "redis://127.0.0.1:6379", Prefixes: []string{"user:"}, StaleIfError: time.Minute,
		OnError: func(err error) { log.Print(err) },
	})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	type User struct{ Name string }
	users := nearcache.NewTyped[User](c, nil)
	fmt.Println(users.Load(ctx, "user:1", func(context.Context) (User, time.Duration, error) {
		return User{"Ada"}, time.Hour, nil // from the database
	}))
}

func ExampleLimiter() {
	ctx := context.Background()
	zone, err := shm.Open("limits", 8<<20, shm.Timeout(100*time.Millisecond))
	if err != nil {
		log.Fatal(err)
	}
	defer zone.Close()

	l, err := nearcache.NewLimiter(zone.Dict, nearcache.LimiterOptions{
		URL: "redis://127.0.0.1:6379", Name: "api", Limit: 10_000, Per: time.Minute,
	})
	if err != nil {
		log.Fatal(err)
	}
	defer l.Close()

	r, err := l.Allow(ctx, "customer-7")
	fmt.Println(r.OK, r.RetryAfter, err)
}
