package lock_test

import (
	"fmt"

	"github.com/shdict/shdict/lock"
)

func Example() {
	// The word lies in memory that the processes share. Here, process 7 has died
	// holding it.
	word := uint32(7)
	alive := func(id lock.ID) bool { return id != 7 }

	mu := lock.New(&word, 1, alive)
	outcome := mu.Lock()
	// With Inherited, this is the place to repair what the lock guards.
	mu.Unlock()
	fmt.Println(outcome == lock.Inherited)
	// Output: true
}
