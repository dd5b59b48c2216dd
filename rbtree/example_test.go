package rbtree_test

import (
	"encoding/binary"
	"fmt"
	"log"

	"github.com/shdict/shdict/rbtree"
)

func Example() {
	mem := make([]byte, 16<<10) // or a shared mapping
	forest, err := rbtree.New(mem)
	if err != nil {
		log.Fatal(err)
	}
	first, _ := forest.Bounds()
	root := forest.Root(first)

	// A record is a node of three words, and a key of one.
	keyOf := func(node rbtree.Ref) uint32 { return binary.NativeEndian.Uint32(mem[(node + 3).Offset():]) }
	for i, key := range []uint32{30, 10, 20} {
		node := first + 2 + 4*rbtree.Ref(i)
		binary.NativeEndian.PutUint32(mem[(node+3).Offset():], key)

		parent, side := rbtree.Ref(0), rbtree.Left
		for at := *root; at != 0; at = forest.Node(at).Child(side) {
			if parent, side = at, rbtree.Left; key > keyOf(at) {
				side = rbtree.Right
			}
		}
		forest.Insert(root, parent, side, node)
		if err := forest.Commit(); err != nil {
			log.Fatal(err)
		}
	}

	for node := forest.First(*root); node != 0; node = forest.Next(node) {
		fmt.Println(keyOf(node))
	}
	// Output:
	// 10
	// 20
	// 30
}
