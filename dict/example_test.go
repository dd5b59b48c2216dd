package dict_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/shdict/shdict/dict"
)

// newDict stands in for shm.Attach, whose zones have the same methods.
func newDict() *dict.Dict {
	d, err := dict.New(dict.Config{Size: 1 << 20})
	check(err)
	return d
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func Example() {
	dogs, err := dict.New(dict.Config{Size: 1 << 20})
	check(err)
	_, err = dogs.Set("Jim", dict.Number(8), dict.TTL(time.Hour), dict.Flags(3))
	check(err)

	jim, err := dogs.Get("Jim")
	fmt.Println(jim.Number(), jim.Flags, err)
	_, err = dogs.Get("Tom")
	fmt.Println(errors.Is(err, dict.ErrNotFound))
	// Output:
	// 8 3 <nil>
	// true
}

func ExampleDict_GetInto() {
	d := newDict()
	check(d.SafeSet("bark", dict.String("woof")))

	buf := make([]byte, 0, 64)
	item, err := d.GetInto("bark", buf)
	check(err)
	fmt.Printf("%s\n", item.Bytes()) // in buf, until that is used again
	// Output: woof
}

func ExampleDict_Incr() {
	d := newDict()
	for range 2 {
		// The TTL starts with the first hit, and later ones leave it alone.
		hits, _, err := d.Incr("hits", 1, dict.Init(0), dict.TTL(time.Minute))
		fmt.Println(hits, err)
	}
	// Output:
	// 1 <nil>
	// 2 <nil>
}

func ExampleDict_CompareAndSwap() {
	d := newDict()
	var missing dict.Value
	fmt.Println(d.CompareAndSwap("state", missing, dict.String("new")))
	fmt.Println(d.CompareAndSwap("state", dict.String("old"), dict.String("done")))
	fmt.Println(d.CompareAndSwap("state", dict.String("new"), dict.String("done")))
	// Output:
	// true <nil>
	// false <nil>
	// true <nil>
}

func ExampleDict_CompareAndDelete() {
	d := newDict()
	check(d.SafeAdd("lease", dict.String("worker 1"), dict.TTL(time.Minute)))
	fmt.Println(d.CompareAndDelete("lease", dict.String("worker 2")))
	fmt.Println(d.CompareAndDelete("lease", dict.String("worker 1")))
	// Output:
	// false <nil>
	// true <nil>
}

func ExampleDict_Update() {
	d := newDict()
	for _, ms := range []float64{12, 40, 7} {
		slowest, err := d.Update("slowest", func(old dict.Value) (dict.Value, error) {
			return dict.Number(max(old.Number(), ms)), nil
		})
		fmt.Println(slowest, err)
	}
	// Output:
	// 12 <nil>
	// 40 <nil>
	// 40 <nil>
}

// For leader election, each process calls Lock and the winner never unlocks.
// When it dies, the next call returns.
func ExampleDict_Lock() {
	d := newDict()
	unlock, err := d.Lock(context.Background(), "leader")
	check(err)
	defer unlock()

	ctx, cancel := context.WithTimeout(context.Background(), time.Millisecond)
	defer cancel()
	_, err = d.Lock(ctx, "leader")
	fmt.Println(err)
	// Output: context deadline exceeded
}

func ExampleDict_GetOrLoad() {
	d := newDict()
	for range 2 {
		age, err := d.GetOrLoad(context.Background(), "Jim", func(context.Context) (dict.Value, error) {
			fmt.Println("asking the database")
			return dict.Number(8), nil
		}, dict.TTL(time.Minute))
		fmt.Println(age.Value, err)
	}
	// Output:
	// asking the database
	// 8 <nil>
	// 8 <nil>
}

func ExampleDict_Wait() {
	d := newDict()
	check(d.SafeSet("config", dict.String("v1")))
	seen, err := d.Get("config")
	check(err)

	go func() { check(d.SafeSet("config", dict.String("v2"))) }()
	seen, err = d.Wait(context.Background(), "config", seen.Value)
	fmt.Println(seen.Value, err)
	// Output: v2 <nil>
}

func ExampleDict_BLPop() {
	d := newDict()
	go func() {
		_, err := d.RPush("jobs", dict.String("walk Jim"))
		check(err)
	}()
	fmt.Println(d.BLPop(context.Background(), "jobs"))
	// Output: walk Jim <nil>
}

func ExampleDict_BRPop() {
	d := newDict()
	ctx, cancel := context.WithTimeout(context.Background(), time.Millisecond)
	defer cancel()
	_, err := d.BRPop(ctx, "jobs")
	fmt.Println(err)
	// Output: context deadline exceeded
}

func ExampleDict_LRange() {
	d := newDict()
	for _, dog := range []string{"Jim", "Tom", "Rex"} {
		_, err := d.RPush("queue", dict.String(dog))
		check(err)
	}
	fmt.Println(d.LRange("queue", -2, -1))
	// Output: [Tom Rex] <nil>
}

func ExampleDict_Scan() {
	d := newDict()
	check(d.SafeSet("dog:Jim", dict.Number(8)))
	check(d.SafeSet("cat:Tom", dict.Number(3)))
	for e, err := range d.Scan("dog:") {
		check(err)
		fmt.Println(e.Key, e.Value)
	}
	// Output: dog:Jim 8
}

func ExampleDict_Stats() {
	d := newDict()
	check(d.SafeSet("Jim", dict.Number(8), dict.Pinned()))
	st, err := d.Stats()
	check(err)
	fmt.Println(st.Entries, "entry,", st.PinnedBytes, "bytes pinned")
	// Output: 1 entry, 56 bytes pinned
}
