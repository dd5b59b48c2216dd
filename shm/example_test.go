//go:build linux

package shm_test

import (
	"fmt"
	"os"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

func Example() {
	folder, err := os.MkdirTemp("", "zones") // real programs leave Dir out, for /dev/shm
	check(err)
	defer os.RemoveAll(folder)

	created, err := shm.Create("dogs", 10<<20, shm.Dir(folder))
	check(err)
	defer created.Close()
	_, err = created.Set("Jim", dict.Number(8))
	check(err)

	// In any other process:
	dogs, err := shm.Attach("dogs", shm.Dir(folder))
	check(err)
	defer dogs.Close()
	jim, err := dogs.Get("Jim")
	fmt.Println(jim.Value, err)
	// Output: 8 <nil>
}

// Without a master, whichever process comes first creates the zone. With OrPrivate
// the program also runs on a system that has no zones.
func ExampleOpen() {
	folder, err := os.MkdirTemp("", "zones")
	check(err)
	defer os.RemoveAll(folder)

	cache, err := shm.Open("cache", 1<<20, shm.Dir(folder), shm.Shards(4), shm.OrPrivate())
	check(err)
	defer cache.Close()
	fmt.Println(cache.Name(), cache.Capacity())
	// Output: cache 1048576
}

func ExampleResize() {
	folder, err := os.MkdirTemp("", "zones")
	check(err)
	defer os.RemoveAll(folder)
	dogs, err := shm.Create("dogs", 1<<20, shm.Dir(folder))
	check(err)
	defer dogs.Close()
	check(dogs.SafeSet("Jim", dict.Number(8)))

	dropped, err := shm.Resize("dogs", 2<<20, shm.Dir(folder))
	check(err)
	jim, err := dogs.Get("Jim")
	fmt.Println(dropped, dogs.Capacity(), jim.Value, err)
	// Output: 0 2097152 8 <nil>
}
