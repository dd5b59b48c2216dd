package cache_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/cache"
)

func Example() {
	name := fmt.Sprint("example-", os.Getpid()) // a real program has one name for all its processes
	zone, err := shm.Open(name, 8<<20, shm.AutoShards(), shm.S3FIFO())
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = shm.Remove(name) }()
	defer zone.Close()

	users, err := cache.New(zone.Dict, "users", cache.Options[User]{TTL: time.Minute, Stale: time.Hour, Local: 10_000})
	if err != nil {
		log.Fatal(err)
	}
	for range 2 {
		fmt.Println(users.Load(context.Background(), "8", func(context.Context) (User, time.Duration, error) {
			fmt.Println("asking the database")
			return User{"Jim", 8}, 0, nil
		}))
	}
	// Output:
	// asking the database
	// {Jim 8} <nil>
	// {Jim 8} <nil>
}
