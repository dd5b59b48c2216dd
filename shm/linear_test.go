//go:build linux

package shm_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
	"github.com/shdict/shdict/shm"
)

type method uint8

const (
	get method = iota
	set
	add
	del
	swap
	swapOut
	incr
	push
	pop
)

// event is a call, as its process logged it. Values are numbers; 0 is none.
type event struct {
	method        method
	key           uint8
	arg, old, got uint64
	began, ended  atomic.Int64 // ended stays 0 if the process was killed in it
}

type logs [3]struct {
	n      atomic.Int64
	events [1500]event
}

// Keys 0 and 1 hold sealed strings, whose lengths vary; 2 a number; 3 a list.
func (e *event) draw(r *rand.Rand, seen *[4]uint64) {
	e.key, e.arg = uint8(r.IntN(4)), 1+r.Uint64N(1<<40)
	e.old = seen[e.key]
	choice := [][]method{{get, get, set, add, del, swap, swapOut}, {get, get, get, set, swap}, {get, incr}, {push, pop, pop}}[e.key]
	e.method = choice[r.IntN(len(choice))]
}

func (e *event) run(z *shm.Zone) (got uint64) {
	var (
		key, v = strconv.Itoa(int(e.key)), sealed(e.arg)
		old    dict.Value
		it     dict.Item
		n      float64
		ok     bool
		err    error
	)
	if e.old != 0 {
		old = sealed(e.old)
	}
	e.began.Store(region.Nanotime())
	switch e.method {
	case get:
		it, err = z.Get(key)
	case set:
		_, err = z.Set(key, v)
	case add:
		_, err = z.Add(key, v)
		ok = err == nil
	case del:
		err = z.Delete(key)
	case swap:
		ok, err = z.CompareAndSwap(key, old, v)
	case swapOut:
		ok, err = z.CompareAndDelete(key, old)
	case incr:
		n, _, err = z.Incr(key, 1, dict.Init(0))
	case push:
		n = float64(sure(z.RPush(key, v)))
	case pop:
		it.Value, err = z.LPop(key)
	}
	ended := region.Nanotime()
	if !errors.Is(err, dict.ErrNotFound) && !errors.Is(err, dict.ErrExists) {
		check(err)
	}
	switch e.got = uint64(n + it.Number()); {
	case ok:
		e.got = 1
	case it.Kind() == dict.KindString:
		e.got = sure(unseal(it.Value))
	}
	e.ended.Store(ended)
	return e.got
}

var historian = newRole("historian", func(args []string) {
	z := attached()
	all, _ := ledger[logs](os.Getenv("SHDICT_DIR"))
	log, r := &all[number(args[0])], rand.New(rand.NewPCG(uint64(number(args[1])), 0))
	fmt.Println("ready")
	<-orders
	var seen [4]uint64
	for i := range log.events {
		e := &log.events[i]
		e.draw(r, &seen)
		if got := e.run(z); e.method == get {
			seen[e.key] = got
		}
		log.n.Add(1)
	}
	<-orders
})

// apply is the model of one key. Its state is a list, or one value, or empty.
func (e *event) apply(state []uint64) (got uint64, next []uint64) {
	var now uint64
	if len(state) > 0 {
		now = state[0]
	}
	switch {
	case e.method == get:
		return now, state
	case e.method == set:
		return 0, []uint64{e.arg}
	case e.method == add && now == 0, e.method == swap && now == e.old:
		return 1, []uint64{e.arg}
	case e.method == swapOut && now != 0 && now == e.old:
		return 1, nil
	case e.method == del:
		return 0, nil
	case e.method == incr:
		return now + 1, []uint64{now + 1}
	case e.method == push:
		return uint64(len(state) + 1), append(slices.Clip(state), e.arg)
	case e.method == pop && now != 0:
		return now, state[1:]
	}
	return 0, state
}

var keyModel = (&porcupine.NondeterministicModel{
	Init:  func() []any { return []any{[]uint64(nil)} },
	Equal: func(a, b any) bool { return slices.Equal(a.([]uint64), b.([]uint64)) },
	Step: func(state, input, _ any) []any {
		e := input.(*event)
		switch got, next := e.apply(state.([]uint64)); {
		case e.ended.Load() == 0:
			return []any{state, next}
		case got == e.got:
			return []any{next}
		}
		return nil
	},
}).ToModel()

// record runs the historians, kills two in their stride, and returns the history
// of each key.
func (s site) record(all *logs, r *rand.Rand) (byKey [4][]porcupine.Operation) {
	var children []*child
	for p := range all {
		all[p].n.Store(0)
		clear(all[p].events[:])
		children = append(children, s.start(historian, strconv.Itoa(p), strconv.Itoa(r.IntN(1<<30))))
	}
	for _, c := range children {
		c.expect("ready")
	}
	for _, c := range children {
		c.say("go")
	}
	for p, c := range children {
		log := &all[p]
		until := int64(len(log.events))
		if p < len(children)-1 {
			until = r.Int64N(until / 2)
		}
		s.soon("a historian's progress", func() bool { return log.n.Load() >= until })
		c.kill()
		dead := region.Nanotime()
		for i := range log.events {
			if e := &log.events[i]; e.began.Load() != 0 {
				op := porcupine.Operation{ClientId: p, Input: e, Call: e.began.Load(), Return: e.ended.Load()}
				if op.Return == 0 {
					op.Return = dead
				}
				byKey[e.key] = append(byKey[e.key], op)
			}
		}
	}
	return byKey
}

func TestHistoriesWithKillsAreLinearizable(t *testing.T) {
	inAllShapes(t, 1<<20, func(s site, z *shm.Zone) {
		all, unmap := ledger[logs](s.dir)
		defer unmap()
		r := rand.New(rand.NewPCG(testenv.Seed(s), 0))
		var byKey [4][]porcupine.Operation
		for range testenv.Scale(40)/10 + 1 {
			byKey = s.record(all, r)
			for key, history := range byKey {
				if result := porcupine.CheckOperationsTimeout(keyModel, history, time.Minute); result != porcupine.Ok {
					s.Fatalf("%d calls on key %d: %s", len(history), key, result)
				}
				s.must(z.Delete(strconv.Itoa(key)))
			}
		}
		// The model has to be able to say no.
		byKey[2][len(byKey[2])-1].Input.(*event).got += 1 << 20
		if porcupine.CheckOperations(keyModel, byKey[2]) {
			s.Error("a falsified history passes")
		}
	})
}
