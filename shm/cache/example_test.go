package cache_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/netip"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
)

type User struct {
	Name string
	Age  int
}

// privateDict stands in for the zone, so that the examples leave nothing behind.
func privateDict() *dict.Dict {
	d, err := dict.New(dict.Config{Size: 1 << 20, S3FIFO: true})
	if err != nil {
		log.Fatal(err)
	}
	return d
}

func ExampleCache_Load() {
	users, err := cache.New(privateDict(), "users", cache.Options[User]{ErrorTTL: time.Minute})
	if err != nil {
		log.Fatal(err)
	}
	for range 2 {
		_, err := users.Load(context.Background(), "404", func(context.Context) (User, time.Duration, error) {
			fmt.Println("asking the database")
			return User{}, 0, fmt.Errorf("user 404: %w", dict.ErrNotFound)
		})
		fmt.Println(err, errors.Is(err, dict.ErrNotFound))
	}
	// Output:
	// asking the database
	// user 404: not found true
	// user 404: not found true
}

// addrCodec stores an IP address in 4 or 16 bytes.
type addrCodec struct{}

func (addrCodec) Encode(a netip.Addr) ([]byte, error) { return a.MarshalBinary() }

func (addrCodec) Decode(data []byte) (a netip.Addr, err error) {
	err = a.UnmarshalBinary(data)
	return a, err
}

func ExampleCodec() {
	hosts, err := cache.New(privateDict(), "hosts", cache.Options[netip.Addr]{Codec: addrCodec{}})
	if err != nil {
		log.Fatal(err)
	}
	if err := hosts.Set("localhost", netip.IPv6Loopback()); err != nil {
		log.Fatal(err)
	}
	fmt.Println(hosts.Get("localhost"))
	// Output: ::1 <nil>
}
