//go:build linux

package main

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/shdict/shdict/dict"
)

// keyBuffer holds one key of 16 bytes at a time.
type keyBuffer [16]byte

// set takes the last eight digits of i, in the same time for any i.
func (k *keyBuffer) set(i int) []byte {
	var digits uint64
	for n, place := uint32(i), 0; place < 8; n, place = n/10, place+1 {
		digits = digits<<8 | uint64('0'+n%10)
	}
	copy(k[:], "key:0000")
	binary.LittleEndian.PutUint64(k[8:], digits)
	return k[:]
}

// key returns the i-th key.
func key(i int) string { return string(new(keyBuffer).set(i)) }

func value(size int, letter byte) dict.Value {
	if size == 0 {
		return dict.Number(0)
	}
	return dict.Bytes(bytes.Repeat([]byte{letter}, size))
}

// sequence is xorshift32, which costs LuaJIT as little as it does Go.
type sequence uint32

func newSequence(seed uint32) sequence { return sequence(seed*40503 + 1) }

// next returns a uniform choice among n.
func (s *sequence) next(n int) int {
	x := *s
	x ^= x << 13
	x ^= x >> 17
	x ^= x << 5
	*s = x
	return int(uint64(x>>1) * uint64(n) >> 31)
}

// zipf returns a trace over n keys in which the k-th most popular has the
// weight 1/k^s. The standard library's generator cannot do s <= 1.
func zipf(n int, s float64, length int) []int32 {
	sums, total := make([]float64, n), 0.0
	for k := range sums {
		total += math.Pow(float64(k+1), -s)
		sums[k] = total
	}
	random := rand.New(rand.NewPCG(1, 1))
	keyOf := random.Perm(n) // so that popular keys are not neighbours in memory
	trace := make([]int32, length)
	for i := range trace {
		rank, _ := slices.BinarySearch(sums, random.Float64()*total)
		trace[i] = int32(keyOf[rank])
	}
	return trace
}
