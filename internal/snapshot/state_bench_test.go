package snapshot

import (
	"io"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/shdict/shdict/dict"
)

// writtenMeanwhile changes the zone whenever a part of its file is written.
type writtenMeanwhile struct{ d *dict.Dict }

func (w writtenMeanwhile) Write(p []byte) (int, error) {
	_, _, err := w.d.Incr("writes", 1, dict.Init(0))
	return len(p), err
}

// A save should cost about what a dump does. Reads have shuffled the LRU, which
// a save follows.
func BenchmarkSaveBesideDump(b *testing.B) {
	const entries = 2_000_000
	d, err := dict.New(dict.Config{Size: 256 << 20})
	for i := 0; i < entries && err == nil; i++ {
		err = d.SafeSet("key:"+strconv.Itoa(i), dict.String("0123456789abcdef0123456789abcdef"))
	}
	for _, i := range rand.New(rand.NewPCG(1, 0)).Perm(entries) {
		if err != nil {
			b.Fatal(err)
		}
		_, err = d.Get("key:" + strconv.Itoa(i))
	}
	for _, c := range []struct {
		name  string
		to    io.Writer
		state bool
	}{{"dump", io.Discard, false}, {"save", io.Discard, true}, {"save under writes", writtenMeanwhile{d}, true}} {
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				if n, err := write(c.to, d, "", nil, c.state); err != nil || n < entries {
					b.Fatalf("%d entries, %v", n, err)
				}
			}
		})
	}
}
