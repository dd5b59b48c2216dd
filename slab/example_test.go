package slab_test

import (
	"fmt"
	"log"

	"github.com/shdict/shdict/slab"
)

func Example() {
	mem := make([]byte, 1<<20) // or a shared mapping
	pool, err := slab.New(mem)
	if err != nil {
		log.Fatal(err)
	}
	class, _ := pool.ClassFor(100)
	chunk := pool.Alloc(class)
	copy(mem[chunk.Offset():], "any process finds this at the same offset")
	fmt.Println(pool.Size(class), pool.Commit())

	pool.Free(chunk)
	fmt.Println(pool.Commit())
	pool.Free(chunk)
	fmt.Println(pool.Commit())
	// Output:
	// 104 <nil>
	// <nil>
	// freed a chunk that is already free, at offset 0x42c0
}
