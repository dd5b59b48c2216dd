package shard_test

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/shard"
)

// call is one call of a method, for the model, crash and damage tests alike.
type call struct {
	method          string
	key             string
	value, old      dict.Value
	ttl             time.Duration
	flags           uint32
	pin, init, keep bool
	n, m            int
}

func (c call) String() string {
	return fmt.Sprintf("%s(%.12q[%d], %.12q[%d], ttl=%v pin=%v init=%v keep=%v n=%d,%d)",
		c.method, c.key, len(c.key), c.value, len(c.value.String()), c.ttl, c.pin, c.init, c.keep, c.n, c.m)
}

// methods has each in proportion to how often it is drawn.
var methods = slices.Concat(
	slices.Repeat([]string{"Set"}, 24),
	slices.Repeat([]string{"Get", "RPush", "LPush"}, 8),
	slices.Repeat([]string{
		"GetInto", "GetStale", "Add", "Replace", "SafeSet", "SafeAdd", "Delete", "Incr", "LPop", "RPop", "LLen", "LRange",
		"TTL", "Expire", "CompareAndSwap", "CompareAndDelete", "tick",
	}, 3),
	[]string{"GetKeys", "Scan", "FlushExpired", "FlushAll"},
)

// variants are the methods that half of the draws of another become.
var variants = map[string]string{"Expire": "Touch", "Delete": "GetAndDelete", "Scan": "DeletePrefix", "GetInto": "GetMany", "Get": "Peek"}

// draw returns a call whose sizes suit a shard of that many bytes.
func draw(r *rand.Rand, shardSize int64) call {
	c := drawBasic(r, shardSize)
	if v, ok := variants[c.method]; ok && c.init {
		c.method = v
	}
	c.keep = r.IntN(4) == 0
	return c
}

// drawBasic is draw without variants. The fuzzer's corpus depends on what it draws.
func drawBasic(r *rand.Rand, shardSize int64) call {
	size := func() int {
		switch limit := int(shardSize); r.IntN(40) {
		case 0:
			return r.IntN(limit + limit/8)
		case 1, 2, 3:
			return r.IntN(limit / 8)
		case 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15:
			return r.IntN(limit / 32)
		default:
			return 8 * r.IntN(6)
		}
	}
	value := func() dict.Value {
		switch r.IntN(8) {
		case 0, 1:
			return dict.Number(float64(r.IntN(3)))
		case 2:
			return dict.Bool(r.IntN(2) == 0)
		}
		return dict.String(text(r.IntN(2), size()))
	}
	c := call{method: methods[r.IntN(len(methods))], value: value(), flags: uint32(r.IntN(3)),
		pin: r.IntN(12) == 0, init: r.IntN(2) == 0, n: r.IntN(9) - 3, m: r.IntN(9) - 3}
	if c.method == "FlushAll" && r.IntN(4) != 0 {
		c.method = "tick"
	}
	k := r.IntN(96)
	if slices.Contains([]string{"LPush", "RPush", "LPop", "RPop", "LRange"}, c.method) {
		k %= 12
	}
	if c.key = fmt.Sprint("k", k); k%11 == 0 { // a key that needs a chain
		c.key += text(k, min(int(shardSize)/20, dict.MaxKeyLen-4))
	}
	if r.IntN(3) == 0 {
		c.ttl = time.Duration(1+r.IntN(400)) * time.Millisecond
	}
	if r.IntN(3) != 0 {
		c.old = value()
	}
	return c
}

// result is whatever a call returns.
type result struct {
	values   []dict.Value
	n        int64
	keys     []string
	flag     bool // stale, swapped or deleted
	forcible bool
	err      error
}

func (c call) options(isStore bool) []dict.Option {
	var opts []dict.Option
	keep := c.keep && isStore
	if keep {
		opts = append(opts, dict.Keep())
	}
	if !keep || c.ttl != 0 {
		opts = append(opts, dict.TTL(c.ttl))
	}
	if isStore && (!keep || c.flags != 0) {
		opts = append(opts, dict.Flags(c.flags))
	}
	if c.pin {
		opts = append(opts, dict.Pinned())
	}
	return opts
}

func (c call) run(z zone) (r result) {
	item := func(it dict.Item, err error) result {
		return result{values: []dict.Value{it.Value}, n: int64(it.Flags), flag: it.Stale, err: err}
	}
	value := func(v dict.Value, err error) result { return result{values: []dict.Value{v}, err: err} }
	count := func(n int, err error) result { return result{n: int64(n), err: err} }
	opts := c.options(true)
	switch c.method {
	case "Get":
		return item(z.Get(c.key))
	case "GetInto":
		return item(z.GetInto(c.key, make([]byte, 0, 16)))
	case "Peek":
		it, _, err := z.Peek(context.Background(), c.key, make([]byte, 0, min(z.config.Size, 1<<20)))
		return item(it, err)
	case "Edit":
		s := z.shards[z.shardOf(c.key)]
		r.err = s.Edit(c.key, shard.Hash(c.key, s.Env().Seed), func(old shard.Cell, _ int64) (shard.Cell, uint64) {
			return shard.Cell{First: old.First + 1, Second: old.Second + 1, Flags: old.Flags + 1}, uint64(c.ttl.Milliseconds())
		})
	case "GetAndDelete":
		return item(z.GetAndDelete(c.key))
	case "GetMany":
		var items [1]dict.Item
		_, err := z.GetMany([]string{c.key}, items[:], make([]byte, 3, 16))
		return item(items[0], cmp.Or(err, map[dict.Kind]error{dict.KindNil: dict.ErrNotFound, dict.KindList: dict.ErrIsList}[items[0].Kind()]))
	case "Touch":
		r.err = z.Touch(c.key, c.ttl)
	case "DeletePrefix":
		return count(z.DeletePrefix("k2"))
	case "GetStale":
		return item(z.GetStale(c.key))
	case "Set":
		r.forcible, r.err = z.Set(c.key, c.value, opts...)
	case "Add":
		r.forcible, r.err = z.Add(c.key, c.value, opts...)
	case "Replace":
		r.forcible, r.err = z.Replace(c.key, c.value, opts...)
	case "SafeSet":
		r.err = z.SafeSet(c.key, c.value, opts...)
	case "SafeAdd":
		r.err = z.SafeAdd(c.key, c.value, opts...)
	case "CompareAndSwap":
		r.flag, r.err = z.CompareAndSwap(c.key, c.old, c.value, opts...)
	case "CompareAndDelete":
		r.flag, r.err = z.CompareAndDelete(c.key, c.old)
	case "Delete":
		r.err = z.Delete(c.key)
	case "Incr":
		if opts = nil; c.init {
			opts = append(c.options(false), dict.Init(float64(c.m)))
		}
		n, forcible, err := z.Incr(c.key, float64(c.n), opts...)
		return result{n: int64(n), forcible: forcible, err: err}
	case "LPush":
		return count(z.LPush(c.key, c.value, c.options(false)...))
	case "RPush":
		return count(z.RPush(c.key, c.value, c.options(false)...))
	case "LPop":
		return value(z.LPop(c.key))
	case "RPop":
		return value(z.RPop(c.key))
	case "LLen":
		return count(z.LLen(c.key))
	case "LRange":
		r.values, r.err = z.LRange(c.key, c.n, c.m)
	case "TTL":
		left, err := z.TTL(c.key)
		return count(int(max(left.Milliseconds(), -1)), err)
	case "Expire":
		r.err = z.Expire(c.key, c.ttl)
	case "GetKeys":
		r.keys, r.err = z.GetKeys(max(c.n, 0))
	case "Scan":
		for e, err := range z.Scan("k1") {
			if r.err = err; err == nil {
				r.keys = append(r.keys, e.Key)
			}
		}
		slices.Sort(r.keys)
	case "FlushExpired":
		return count(z.FlushExpired(max(c.n, 0)))
	case "FlushAll":
		r.err = z.FlushAll()
	case "tick":
		z.advance(c.ttl / 4)
	}
	return r
}
