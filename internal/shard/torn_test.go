package shard_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// lockFreeReaders are all the calls that copy a value without the lock. Those that take a
// buffer use buf.
var lockFreeReaders = map[string]func(z zone, key string, buf []byte) (dict.Item, error){
	"Get":      func(z zone, key string, _ []byte) (dict.Item, error) { return z.Get(key) },
	"GetStale": func(z zone, key string, _ []byte) (dict.Item, error) { return z.GetStale(key) },
	"GetInto":  func(z zone, key string, buf []byte) (dict.Item, error) { return z.GetInto(key, buf) },
	"Peek": func(z zone, key string, buf []byte) (dict.Item, error) {
		it, _, err := z.Peek(context.Background(), key, buf)
		return it, err
	},
	"GetMany": func(z zone, key string, buf []byte) (dict.Item, error) {
		var items [1]dict.Item
		_, err := z.GetMany([]string{key}, items[:], buf[:0])
		if items[0].Kind() == dict.KindNil && err == nil {
			err = dict.ErrNotFound
		}
		return items[0], err
	},
}

// Each value is one byte repeated, and its flags and length follow from that byte.
func TestLockFreeReadsAreNeverTorn(t *testing.T) {
	z := newZone(t, dict.Config{Size: 64 << 10, LazyLRU: true})
	var values [256]string
	for b := range values {
		values[b] = string(slices.Repeat([]byte{byte(b)}, 1+b/2*b/16))
	}
	churn(t, func(r *rand.Rand) error {
		b := r.IntN(256)
		_, err := z.Set(fmt.Sprint(r.IntN(200)), dict.String(values[b]), dict.Flags(uint32(b)))
		return err
	})
	buf := make([]byte, 4096)
	for call, read := range lockFreeReaders {
		for hits, i := 0, 0; hits < testenv.Scale(50000); i++ {
			it, err := read(z, fmt.Sprint(i%200), buf)
			if errors.Is(err, dict.ErrNotFound) {
				continue
			}
			if hits++; err != nil || string(it.Bytes()) != values[it.Flags] {
				t.Fatalf("%s: flags %d with %d bytes %.20q: %v", call, it.Flags, len(it.Bytes()), it.Bytes(), err)
			}
		}
	}
}

// A race seldom hits the moment of the copy. So here the reader's buffer is the sequence
// counter itself, and the copy looks like a write. Each try reads the clock once.
func TestAReaderValidatesAfterItHasCopied(t *testing.T) {
	for call, size := range map[string]int{"GetInto": 8, "GetMany": 8, "Peek": 8, "Peek of a chain": 3000} {
		z := newZone(t, dict.Config{Size: 64 << 10, LazyLRU: true})
		value := append([]byte{0, 0, 0, 1, 0, 0, 0, 0}, text(0, size-8)...)
		must(t, z.SafeSet("k", dict.Bytes(value), dict.TTL(time.Hour)))
		tries := 0
		z.shards[0].Env().Now = func() int64 { tries++; return 0 }
		read, ok := lockFreeReaders[call]
		if !ok {
			read = lockFreeReaders["Peek"]
		}
		if _, err := read(z, "k", z.view.Mem[8:16:16]); err != nil || tries != 2 || z.shards[0].Seq() != 1<<24 {
			t.Errorf("%s: %d tries, %v", call, tries, err)
		}
	}
}
