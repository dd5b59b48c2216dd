//go:build linux

package migrate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"runtime"
	"time"

	"github.com/shdict/shdict/dict"
)

// Native is a lua_shared_dict in nginx's own memory, which this process has mapped.
//
// It is read in place, since Lua's API can read a list only by popping it, and
// reorders the entries with each get. On a 64-bit machine the memory holds:
//
//	pool     ... | mutex: pointer to the pool, ... | ... | pointer to the dict | pointer to the pool | ...
//	dict     tree (24) | sentinel (40) | queue of entries, warmest first (16)
//	entry    color (1) | type (1) | key's length (2) | value's length (4) | expiry (8) | queue (16) | flags (4) | key | value
//	element  queue (16) | length (4) | type (1) | value
//
// A queue is a ring of pointers to the previous and the next. A list's value is the
// queue of its elements, aligned to 8.
type Native struct {
	Memory  []byte
	Address uint64 // of Memory, in nginx's pointers
	// TryLock and Unlock are nginx's functions, for the mutex at an offset of Memory.
	TryLock func(mutex int) bool
	Unlock  func(mutex int)
}

// The types of values, which are Lua's but for the list.
const (
	typeBool   = 1
	typeNumber = 3
	typeString = 4
	typeList   = 5
)

// Offsets into the structures above.
const (
	poolWords    = 64 // both pointers to the pool are among so many
	dictQueue    = 64
	entryQueue   = 16
	entryFlags   = 32
	entryKey     = 36
	elementLen   = 16
	elementType  = 20
	elementValue = 21
)

// lockPatience bounds the wait for nginx's mutex, which a killed worker may never release.
const lockPatience = 5 * time.Second

var (
	errLocked = errors.New("its native dict stays locked")
	errLayout = errors.New("its native dict is damaged, or this nginx lays it out in an unknown way " +
		"(call adopt before anything is stored, and add it with a restart)")
)

var order = binary.NativeEndian

// value is a value as nginx stores it.
type value struct {
	kind byte
	data []byte
}

func (v value) valid() bool {
	return v.kind == typeString || v.kind == typeNumber && len(v.data) == 8 || v.kind == typeBool && len(v.data) == 1
}

// clone returns a copy that outlasts the lock.
func (v value) clone() dict.Value {
	switch v.kind {
	case typeBool:
		return dict.Bool(v.data[0] != 0)
	case typeNumber:
		return dict.Number(math.Float64frombits(order.Uint64(v.data)))
	}
	return dict.String(string(v.data))
}

// entry is a view of a live entry.
type entry struct {
	key     []byte
	values  []value // one, or the elements of a list
	list    bool
	flags   uint32
	expires int64 // Unix time in ms, or 0
}

func (n *Native) pointer(at uint64) uint64 { return order.Uint64(n.Memory[at:]) - n.Address }

// each calls visit for each entry that is live at now, coldest first, with the dict locked.
func (n *Native) each(now int64, visit func(*entry)) (err error) {
	// Every read is checked against the bounds of Memory, so a wild pointer ends here.
	defer func() {
		if r := recover(); r != nil {
			if _, ok := r.(runtime.Error); !ok {
				panic(r)
			}
			err = fmt.Errorf("%w: %v", errLayout, r)
		}
	}()
	var self []uint64
	for at := uint64(0); at < 8*poolWords && len(self) < 2; at += 8 {
		if n.pointer(at) == 0 {
			self = append(self, at)
		}
	}
	mutex, head := int(self[0]), n.pointer(self[1]-8)+dictQueue

	for began := time.Now(); !n.TryLock(mutex); time.Sleep(50 * time.Microsecond) {
		if time.Since(began) > lockPatience {
			return errLocked
		}
	}
	defer n.Unlock(mutex)
	var e entry
	for last, at := head, n.pointer(head); at != head; last, at = at, n.pointer(at) {
		// As each link has to point back, the walk cannot run in a circle.
		if n.pointer(at+8) != last || !n.read(at-entryQueue, &e) {
			return errLayout
		}
		if e.expires == 0 || e.expires > now {
			visit(&e)
		}
	}
	return nil
}

// read fills e from the entry at an offset, and reports whether that is well formed.
func (n *Native) read(at uint64, e *entry) bool {
	m := n.Memory[at:]
	kind, keyEnd := m[1], entryKey+uint64(order.Uint16(m[2:]))
	*e = entry{
		key: m[entryKey:keyEnd], values: e.values[:0], list: kind == typeList,
		flags: order.Uint32(m[entryFlags:]), expires: int64(order.Uint64(m[8:])),
	}
	if !e.list {
		e.values = append(e.values, value{kind, m[keyEnd:][:order.Uint32(m[4:])]})
		return e.values[0].valid()
	}
	e.flags = 0 // nginx leaves a list's as it finds them
	head := (at + keyEnd + 7) &^ 7
	for last, next := head, n.pointer(head+8); next != head; last, next = next, n.pointer(next+8) {
		m = n.Memory[next:]
		v := value{m[elementType], m[elementValue:][:order.Uint32(m[elementLen:])]}
		if n.pointer(next) != last || !v.valid() {
			return false
		}
		e.values = append(e.values, v)
	}
	return true
}
