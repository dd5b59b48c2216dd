package dump_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/dump"
)

// newZone stands for shm.Open("dogs", 1<<20), whose Dict field works the same way.
func newZone() *dict.Dict {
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
	folder, err := os.MkdirTemp("", "example")
	check(err)
	defer os.RemoveAll(folder)
	path := filepath.Join(folder, "dogs.jsonl")

	dogs := newZone()
	check(dogs.SafeSet("Jim", dict.Number(8)))
	fmt.Println(dump.Save(path, dogs))

	afterReboot := newZone()
	report, err := dump.Load(path, afterReboot)
	check(err)
	fmt.Println(report.Stored)
	fmt.Println(afterReboot.Get("Jim"))
	// Output:
	// 1 <nil>
	// 1
	// 8 <nil>
}

// Every process that shares the zone runs this as it starts. Only the first loads
// the file, so a restarted process does not put old values over newer ones.
func ExampleLoad() {
	dogs := newZone()
	loadOnce := func(ctx context.Context, path string) error {
		unlock, err := dogs.Lock(ctx, "load")
		if err != nil {
			return err
		}
		defer unlock()
		if stats, err := dogs.Stats(); err != nil || stats.Writes > 0 {
			return err // the zone is in use already
		}
		if _, err = dump.Load(path, dogs); errors.Is(err, fs.ErrNotExist) {
			fmt.Println("nothing has been saved yet")
			return nil
		}
		return err
	}
	check(loadOnce(context.Background(), "dogs.jsonl"))
	check(dogs.SafeSet("Jim", dict.Number(8)))
	check(loadOnce(context.Background(), "dogs.jsonl"))
	// Output: nothing has been saved yet
}

func ExampleRead() {
	dogs := newZone()
	report, err := dump.Read(strings.NewReader(`
		{"key": "Jim", "value": 8, "ttl": "1.5h"}
		{"key": "walks", "value": ["park", "beach"]}`), dogs)
	fmt.Printf("%+v %v\n", report, err)
	fmt.Println(dogs.LRange("walks", 0, -1))
	// Output:
	// {Stored:2 Expired:0 Unfit:0} <nil>
	// [park beach] <nil>
}

func ExampleWrite() {
	dogs := newZone()
	check(dogs.SafeSet("Jim", dict.Number(8), dict.Pinned()))
	var out bytes.Buffer
	_, err := dump.Write(&out, dogs)
	check(err)
	_, afterHeader, _ := strings.Cut(out.String(), "\n")
	fmt.Print(afterHeader)
	// Output:
	// {"key":"Jim","value":8,"pinned":true}
	// {"end":true,"entries":1}
}
