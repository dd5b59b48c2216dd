//go:build linux

package main

import (
	"errors"
	"sync"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

const (
	valueSize = 64
	batch     = 256 // calls between two looks at the clock
)

const (
	varied  = -1  // as the Size of a job: 20 to 500 bytes
	variety = 512 // the number of values that a job has; a power of two
)

// values returns the job's values. Key i is filled with value i%variety.
func (j job) values() *[variety]dict.Value {
	var values [variety]dict.Value
	for i := range values {
		switch {
		case j.Size == varied:
			values[i] = value(variedSize(i), 'a')
		case i < 2:
			values[i] = value(j.Size, 'a'+byte(i))
		default:
			values[i] = values[0]
		}
	}
	return &values
}

func variedSize(i int) int { return 20 + i*481/variety }

func (j job) ttl() time.Duration { return time.Duration(j.TTL) * time.Millisecond }

// fill sets every key once, and counts the writes that evicted.
func (c *child) fill(j job) (r result) {
	z, keys, values := c.zone(j), c.needKeys(j.Keys), j.values()
	for i := range keys {
		k := i * max(j.Stride, 1) % j.Keys
		if must(z.Set(keys[k], values[k%variety], dict.TTL(j.ttl()))) {
			r.Count++
		}
	}
	return r
}

func init() { tasks["fill"], tasks["loop"] = (*child).fill, (*child).loop }

// A step makes one call on the k-th key, and reports whether the answer was right.
// x is a random number.
type step func(key string, k int, x sequence) bool

// A call is one kind of work, written in both languages. The Lua sets ok: see LOOP
// in agent.lua for its variables. setUp is called for each run, before the clock starts.
type call struct {
	lua   string
	setUp func(z *shm.Zone, j job) step
}

// calls holds the calls by the Op of a job. A file may add its own in init.
var calls = map[string]call{
	"GetInto": {"local v = d:get(key) ok = v and #v == size", func(z *shm.Zone, j job) step {
		buf := make([]byte, j.Size)
		return func(key string, _ int, _ sequence) bool {
			item, err := z.GetInto(key, buf)
			return err == nil && len(item.Bytes()) == len(buf)
		}
	}},
	"Get": {"local v = d:get(key) ok = v and #v == size", func(z *shm.Zone, j job) step {
		return func(key string, _ int, _ sequence) bool {
			item, err := z.Get(key)
			return err == nil && len(item.String()) == j.Size
		}
	}},
	"fetch": {"local v = d:get(key) ok = v and #v == #values[band(k, mask)]", func(z *shm.Zone, _ job) step {
		return func(key string, k int, _ sequence) bool {
			item, err := z.Get(key)
			return err == nil && len(item.String()) == variedSize(k%variety)
		}
	}},
	"set": {"local stored, _, forcible = d:set(key, values[band(x, 1)]) ok = stored and not forcible", func(z *shm.Zone, j job) step {
		values := j.values()
		return func(key string, _ int, x sequence) bool {
			forcible, err := z.Set(key, values[x&1])
			return err == nil && !forcible
		}
	}},
	"vary": {"local stored, _, forcible = d:set(key, values[band(x, mask)], ttl) ok = stored and not forcible", func(z *shm.Zone, j job) step {
		values, ttl := j.values(), j.ttl()
		return func(key string, _ int, x sequence) bool {
			forcible, err := z.Set(key, values[x%variety], dict.TTL(ttl))
			return err == nil && !forcible
		}
	}},
	"evict": {"ok = d:set(key, values[0], ttl)", func(z *shm.Zone, j job) step {
		v, ttl := value(j.Size, 'a'), j.ttl()
		return func(key string, _ int, _ sequence) bool {
			_, err := z.Set(key, v, dict.TTL(ttl))
			return err == nil
		}
	}},
	"add": {"local added, err = d:add(key, values[0], ttl) ok = (added or shared and err == 'exists') and d:delete(key)", func(z *shm.Zone, j job) step {
		v, ttl := value(j.Size, 'a'), j.ttl()
		return func(key string, _ int, _ sequence) bool {
			_, err := z.Add(key, v, dict.TTL(ttl))
			return (err == nil || j.Rivals > 0 && errors.Is(err, dict.ErrExists)) && z.Delete(key) == nil
		}
	}},
	"incr": {"local n = d:incr(key, 1) ok = n and n > 0", func(z *shm.Zone, _ job) step {
		return func(key string, _ int, _ sequence) bool {
			n, _, err := z.Incr(key, 1)
			return err == nil && n > 0
		}
	}},
	"init": {"local n = d:incr(key, 1, 0, ttl) ok = n and n > 0", func(z *shm.Zone, j job) step {
		ttl := j.ttl()
		return func(key string, _ int, _ sequence) bool {
			n, _, err := z.Incr(key, 1, dict.Init(0), dict.TTL(ttl))
			return err == nil && n > 0
		}
	}},
	"queue": {"local v = d:rpush(key, values[0]) and d:lpop(key) ok = v and #v == size -- stitched", func(z *shm.Zone, j job) step {
		v := value(j.Size, 'a')
		return func(key string, _ int, _ sequence) bool {
			must(z.RPush(key, v))
			popped, err := z.LPop(key)
			return err == nil && len(popped.String()) == j.Size
		}
	}},
}

// loop repeats a call on random keys from Start to End.
func (c *child) loop(j job) (r result) {
	var z *shm.Zone // a peer in Go has none
	if j.Zone != "" {
		z = c.zone(j)
	}
	step, keys := calls[j.Op].setUp(z, j), c.needKeys(j.Keys)
	var mu sync.Mutex
	concurrently(max(j.Goroutines, 1), func(g int) {
		var made, good int64
		seq := newSequence(j.Seed + uint32(g))
		for spinUntil(j.Start); made == 0 || now() < j.End; made += batch {
			for range batch {
				if k := seq.next(len(keys)); step(keys[k], k, seq) {
					good++
				}
			}
		}
		mu.Lock()
		defer mu.Unlock()
		r.Calls, r.Good, r.Nanos = r.Calls+made, r.Good+good, now()-j.Start
	})
	return r
}
