package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
)

// churn makes random calls on more data than the zone holds, until one goes
// wrong. After each round it adds one to three counters, and prints a line.
func churn(d *dict.Dict, seed uint64) error {
	rng := rand.New(rand.NewPCG(seed, 0))
	for {
		for range 200 {
			err := randomCall(d, rng)
			if err != nil && !errors.Is(err, dict.ErrNotFound) {
				return err
			}
		}
		if err := count(d); err != nil {
			return err
		}
		fmt.Println("counted")
	}
}

func randomCall(d *dict.Dict, rng *rand.Rand) (err error) {
	key, list := "key"+strconv.Itoa(rng.IntN(3000)), "list"+strconv.Itoa(rng.IntN(8))
	switch n := rng.IntN(20); {
	case n < 6:
		_, err = d.Set(key, randomValue(rng))
	case n < 8:
		_, err = d.Set(key, randomValue(rng), dict.TTL(time.Duration(1+rng.IntN(20))*time.Millisecond))
	case n < 9:
		err = d.Delete(key)
	case n < 10:
		if _, err = d.RPush(list, randomValue(rng)); errors.Is(err, dict.ErrNoMemory) {
			return nil // a push never evicts
		}
	case n < 12:
		v, err := d.LPop(list)
		return whole(list, v, err)
	case n < 13:
		item, err := d.GetOrLoad(context.Background(), key, func(context.Context) (dict.Value, error) { return randomValue(rng), nil })
		return whole(key, item.Value, err)
	default:
		item, err := d.Get(key)
		return whole(key, item.Value, err)
	}
	return err
}

// randomValue repeats one byte, which also gives its length, so that a mix of
// two values shows.
func randomValue(rng *rand.Rand) dict.Value { return dict.Bytes(filled(byte(rng.Uint32()))) }

func filled(b byte) []byte { return bytes.Repeat([]byte{b}, 1+int(b)*int(b)/8) }

func whole(key string, v dict.Value, err error) error {
	if b := v.Bytes(); err == nil && (len(b) == 0 || !bytes.Equal(b, filled(b[0]))) {
		return fmt.Errorf("%s is torn: %.60q, %d bytes", key, b, len(b))
	}
	return err
}

// count adds one in each of the three ways that rest on exclusion.
func count(d *dict.Dict) error {
	if _, _, err := d.Incr("by-incr", 1, dict.Init(0), dict.Pinned()); err != nil {
		return err
	}
	next := func(v dict.Value) (dict.Value, error) { return dict.Number(v.Number() + 1), nil }
	if _, err := d.Update("by-swap", next, dict.Pinned()); err != nil {
		return err
	}
	unlock, err := d.Lock(context.Background(), "counting")
	if err != nil {
		return err
	}
	defer unlock()
	item, err := d.Get("by-lock")
	if err == nil || errors.Is(err, dict.ErrNotFound) {
		_, err = d.Set("by-lock", dict.Number(item.Number()+1), dict.Pinned())
	}
	return err
}
