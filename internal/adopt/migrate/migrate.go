//go:build linux

// Package migrate moves the contents of a native lua_shared_dict to its zone.
//
// After the reload that adds adopt, the old workers finish their requests on the native
// dict. They release locks, lower counts and delete sessions there, and know nothing of
// the zone. So the copy is followed by a three-way merge, repeated until they have ended.
// Each pass compares the native dict with its base, which is what the pass before saw.
// What becomes of a key that has changed depends on what was done to it in the zone:
//
//	nothing          the zone gets the change
//	only Incr        the zone's number changes by as much as the native one has
//	any other write  the zone keeps what it has, now and in later passes
//
// New workers log their writes, so even one that changes nothing counts. A write by
// any other program shows as a value that differs from the base.
package migrate

import (
	"errors"
	"math"
	"os"
	"slices"
	"time"

	"github.com/zeebo/xxh3"
	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/proc"
)

const (
	// tick is the least time between two passes.
	tick = 10 * time.Millisecond
	// A pass holds the old workers' lock, so it is followed by a pause of idleFactor times its length.
	idleFactor = 20
	// By clockSlack ms, the zone may expire an entry before the native dict does.
	clockSlack = 50
)

// version tells one state of a key from another. It is zero for a missing key.
type version struct {
	digest   uint64 // of the value and the flags
	expires  int64
	number   float64
	isNumber bool
}

type baseEntry struct {
	version
	pass uint32 // the latest that found the key
}

// change is a key whose native entry differs from its base.
type change struct {
	key    string
	to     version
	values []dict.Value // none if the key is gone
	list   bool
	flags  uint32
}

// Migration is the move of one dict.
type Migration struct {
	from *Native
	to   *dict.Dict
	log  writeLog
	base map[string]*baseEntry
	pass uint32

	// Refused counts the entries that the zone had no room for.
	Refused int
}

// New returns a migration that has not begun. log is nil unless it is to Follow.
// The caller closes log and to.
func New(from *Native, to *dict.Dict, log *os.File) (*Migration, error) {
	m := &Migration{
		from: from, to: to, base: map[string]*baseEntry{}, log: writeLog{file: log, marks: map[uint64]byte{}},
	}
	if log == nil {
		return m, nil
	}
	return m, m.log.lock(unix.F_WRLCK, followerByte)
}

// Copy stores the live entries in the zone, coldest first. Without overwrite, a key
// that the zone has keeps its value.
func (m *Migration) Copy(overwrite bool) error {
	changes, err := m.changes()
	for i := 0; i < len(changes) && err == nil; i++ {
		c := &changes[i]
		if overwrite {
			err = m.replace(c)
		} else {
			err = m.merge(c)
		}
		m.settle(c)
	}
	return err
}

// Follow carries the changes of the old workers to the zone, until those processes
// have ended or the log says to end.
func (m *Migration) Follow(workers []int) {
	for due := time.Now(); ; time.Sleep(tick) {
		workers = slices.DeleteFunc(workers, ended)
		last := m.log.read(m.inBase) != nil || m.log.ending != 0 || len(workers) == 0
		if m.log.ending == undo {
			m.undo()
			return
		}
		if last || time.Now().After(due) {
			// What a pass fails to do, the next tries again.
			began := time.Now()
			changes, _ := m.changes()
			due = time.Now().Add(idleFactor * time.Since(began))
			m.apply(changes)
		}
		if last {
			return
		}
	}
}

// now is Unix time in ms, as in a native entry.
func now() int64 { return time.Now().UnixMilli() }

func ended(pid int) bool {
	return errors.Is(unix.Kill(pid, 0), unix.ESRCH) || proc.Read(pid).State == 'Z'
}

func (m *Migration) inBase(key []byte) bool { return m.base[string(key)] != nil }

// undo removes the keys that only this migration has written.
func (m *Migration) undo() {
	var changes []change
	for key := range m.base {
		changes = append(changes, change{key: key})
	}
	m.apply(changes)
}

// changes compares the native dict with the base.
func (m *Migration) changes() (changes []change, err error) {
	m.pass++
	err = m.from.each(now(), func(e *entry) {
		v := version{digest: digest(e.values, e.list, e.flags), expires: e.expires}
		if b := m.base[string(e.key)]; b != nil {
			if b.pass = m.pass; b.digest == v.digest && b.expires == v.expires {
				return
			}
		}
		c := change{key: string(e.key), to: v, list: e.list, flags: e.flags}
		for _, each := range e.values {
			c.values = append(c.values, each.clone())
		}
		if !e.list && e.values[0].kind == typeNumber {
			c.to.number, c.to.isNumber = c.values[0].Number(), true
		}
		changes = append(changes, c)
	})
	if err != nil {
		return nil, err
	}
	// Deletions go first, as they make room.
	var gone []change
	for key, b := range m.base {
		if b.pass != m.pass {
			gone = append(gone, change{key: key})
		}
	}
	return append(gone, changes...), nil
}

// apply merges changes while the new workers are running. It stops where the zone fails.
func (m *Migration) apply(changes []change) {
	for i := range changes {
		if m.log.lock(unix.F_WRLCK, writeByte) != nil {
			return
		}
		err := m.log.read(m.inBase)
		if err == nil {
			err = m.merge(&changes[i])
		}
		if errors.Join(err, m.log.lock(unix.F_UNLCK, writeByte)) != nil {
			return
		}
		m.settle(&changes[i])
	}
}

// settle makes a change part of the base.
func (m *Migration) settle(c *change) {
	if c.values == nil {
		delete(m.base, c.key)
	} else {
		m.base[c.key] = &baseEntry{c.to, m.pass}
	}
}

// merge decides on one change, by the table in the package's comment.
func (m *Migration) merge(c *change) error {
	var base version
	if b := m.base[c.key]; b != nil {
		base = b.version
	} else if m.log.full && m.log.mark(c.key) == 0 {
		m.log.setWritten(c.key)
	}
	expiredBy := func(t int64) bool { return base.expires != 0 && base.expires <= t }
	switch mark := m.log.mark(c.key); {
	case mark == written, c.values == nil && expiredBy(now()): // the zone expires its own entry
		return nil
	case mark == incremented && expiredBy(now()):
		return m.add(c, version{})
	case mark == incremented:
		return m.add(c, base)
	}

	old, found, err := m.current(c.key)
	switch {
	case err != nil:
		return err
	case found != base.digest && (found != 0 || !expiredBy(now()+clockSlack)):
		m.log.setWritten(c.key)
		return nil
	case c.list || found != 0 && old.Kind() == dict.KindNil, c.values == nil && found == 0:
		return m.replace(c) // a list has no compare-and-swap
	}
	var done bool
	if c.values == nil {
		done, err = m.to.CompareAndDelete(c.key, old)
	} else if done, err = m.to.CompareAndSwap(c.key, old, c.values[0], m.ttl(c), dict.Flags(c.flags)); errors.Is(err, dict.ErrNoMemory) {
		return m.refuse(c)
	}
	if err == nil && !done {
		m.log.setWritten(c.key)
	}
	return err
}

// add gives a counter what the old workers have added to it since base.
func (m *Migration) add(c *change, base version) error {
	if !c.to.isNumber || !base.isNumber && base.digest != 0 {
		return nil
	}
	_, _, err := m.to.Incr(c.key, c.to.number-base.number)
	if errors.Is(err, dict.ErrNotFound) || errors.Is(err, dict.ErrNotNumber) {
		return nil
	}
	return err
}

// current returns the zone's value of a key, which is zero for a list, and its digest.
func (m *Migration) current(key string) (dict.Value, uint64, error) {
	it, err := m.to.Get(key)
	values, list := []dict.Value{it.Value}, errors.Is(err, dict.ErrIsList)
	if list {
		values, err = m.to.LRange(key, 0, -1)
	}
	if errors.Is(err, dict.ErrNotFound) {
		return dict.Value{}, 0, nil
	} else if err != nil {
		return dict.Value{}, 0, err
	}
	stored := make([]value, len(values))
	for i, v := range values {
		stored[i] = asNative(v)
	}
	return it.Value, digest(stored, list, it.Flags), nil
}

// replace makes a change, whatever the zone has.
func (m *Migration) replace(c *change) (err error) {
	if c.values != nil && !c.list {
		_, err = m.to.Set(c.key, c.values[0], m.ttl(c), dict.Flags(c.flags))
	} else {
		err = m.to.Delete(c.key)
		for i := 0; i < len(c.values) && err == nil; i++ {
			_, err = m.to.RPush(c.key, c.values[i], m.ttl(c))
		}
	}
	if errors.Is(err, dict.ErrNoMemory) {
		return m.refuse(c)
	}
	return err
}

// refuse deletes a key whose new value does not fit, since its old one has been replaced.
func (m *Migration) refuse(c *change) error {
	m.Refused++
	return m.to.Delete(c.key)
}

// ttl is one less than what is left: a zone's entry lives through its last millisecond, and nginx's does not.
func (m *Migration) ttl(c *change) dict.Option {
	if c.to.expires == 0 {
		return dict.TTL(0)
	}
	const longest = math.MaxInt64 / int64(time.Millisecond)
	return dict.TTL(time.Duration(min(max(c.to.expires-now()-1, 1), longest)) * time.Millisecond)
}

func asNative(v dict.Value) value {
	switch {
	case v.Kind() == dict.KindNumber:
		return value{typeNumber, order.AppendUint64(nil, math.Float64bits(v.Number()))}
	case v.Kind() == dict.KindBool && v.Bool():
		return value{typeBool, []byte{1}}
	case v.Kind() == dict.KindBool:
		return value{typeBool, []byte{0}}
	}
	return value{typeString, v.Bytes()}
}

// digest is never 0.
func digest(values []value, list bool, flags uint32) uint64 {
	sum := uint64(flags)
	if list {
		sum = 1 << 32
	}
	for _, v := range values {
		sum = xxh3.HashSeed(v.data, sum^uint64(v.kind)<<56)
	}
	return sum | 1
}
