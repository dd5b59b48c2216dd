//go:build linux

package migrate

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// The tests in bindings/ read the memory of a real nginx. These make their own, to reach
// what that cannot: exact times, a full log and damage.

type nativeEntry struct {
	value   dict.Value
	expires int64
}

const address = 0x7f0000000000

// layOut returns the memory of a native dict.
func layOut(entries map[string]nativeEntry) []byte {
	const dictAt, head = 512, 512 + dictQueue
	m := make([]byte, 1024)
	link := func(at, to int) { order.PutUint64(m[at:], address+uint64(to)) }
	link(104, 0)
	link(184, dictAt)
	link(192, 0)
	last := head
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		at, v := len(m), asNative(entries[key].value)
		m = append(m, 0, v.kind)
		m = order.AppendUint32(order.AppendUint16(m, uint16(len(key))), uint32(len(v.data)))
		m = order.AppendUint64(m, uint64(entries[key].expires))
		m = append(append(append(m, make([]byte, 20)...), key...), v.data...)
		link(last, at+entryQueue)
		link(at+entryQueue+8, last)
		last = at + entryQueue
	}
	link(last, head)
	link(head+8, last)
	return m
}

// move is a migration whose old and new workers are the test.
type move struct {
	*Migration
	t      *testing.T
	native map[string]nativeEntry
	locked bool
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func begin(t *testing.T, native map[string]nativeEntry) *move {
	t.Helper()
	zone, err := dict.New(dict.Config{Size: 64 << 10})
	must(t, err)
	log, err := os.OpenFile(t.TempDir()+"/log", os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
	must(t, err)
	m := &move{t: t, native: native}
	t.Cleanup(func() { must(t, errors.Join(zone.Check(), zone.Close(), log.Close())) })
	m.Migration, err = New(&Native{
		Memory: layOut(native), Address: address,
		TryLock: func(int) bool {
			was := m.locked
			m.locked = true
			return !was
		},
		Unlock: func(int) { m.locked = false },
	}, zone, log)
	must(t, err)
	must(t, m.Copy(true))
	return m
}

// lastPass is what follows the end of the old workers.
func (m *move) lastPass() {
	m.from.Memory = layOut(m.native)
	m.Follow(nil)
}

func (m *move) logWrite(kind byte, key string) {
	_, err := m.log.file.Write(append([]byte{kind, byte(len(key)), byte(len(key) >> 8)}, key...))
	must(m.t, err)
}

func (m *move) has(key, want string) {
	m.t.Helper()
	it, err := m.to.Get(key)
	if errors.Is(err, dict.ErrNotFound) {
		it.Value, err = dict.String("nil"), nil
	}
	if err != nil || it.String() != want {
		m.t.Fatalf("%.20s is %v, %v; want %s", key, it.Value, err, want)
	}
}

func number(n int) nativeEntry { return nativeEntry{value: dict.Number(float64(n))} }

// Old workers, new workers and passes take random turns. The model keeps, for each key, which
// side has written it.
func TestRandomTurnsEndAsTheTableSays(t *testing.T) {
	random := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	for range 100 {
		m := begin(t, map[string]nativeEntry{"count": number(5), "k0": number(0), "k1": number(1)})
		count, taken := 5, map[string]string{}
		for range 30 {
			key, n := fmt.Sprint("k", random.IntN(6)), random.IntN(3)
			switch random.IntN(10) {
			case 0, 1:
				m.native[key] = number(n)
			case 2:
				delete(m.native, key)
			case 3:
				_, err := m.to.Set(key, dict.Number(float64(n)))
				must(t, err)
				m.logWrite(written, key)
				if random.IntN(2) == 0 { // which does not make it a counter again
					_, _, err = m.to.Incr(key, 0)
					must(t, err)
					m.logWrite(incremented, key)
				}
				taken[key] = fmt.Sprint(n)
			case 4:
				must(t, m.to.Delete(key))
				m.logWrite(written, key)
				taken[key] = "nil"
			case 5:
				m.native["count"] = number(int(m.native["count"].value.Number()) - n)
				count -= n
			case 6:
				_, _, err := m.to.Incr("count", float64(n))
				must(t, err)
				m.logWrite(incremented, "count")
				count += n
			default:
				m.lastPass()
			}
		}
		m.lastPass()
		m.has("count", fmt.Sprint(count))
		for i := range 6 {
			key := fmt.Sprint("k", i)
			if want, ok := taken[key]; ok {
				m.has(key, want)
			} else if e, ok := m.native[key]; ok {
				m.has(key, e.value.String())
			} else {
				m.has(key, "nil")
			}
		}
	}
}

func TestExpiryIsNoWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := func(d time.Duration, n int) nativeEntry {
			return nativeEntry{number(n).value, time.Now().Add(d).UnixMilli()}
		}
		m := begin(t, map[string]nativeEntry{"lock": in(time.Second, 1), "window": in(time.Second, 100), "extended": in(time.Second, 1)})
		must(t, m.to.Expire("extended", time.Hour)) // by a Go program
		time.Sleep(999 * time.Millisecond)
		m.has("lock", "1")
		time.Sleep(time.Millisecond)
		m.has("lock", "nil")

		// The next window of a rate limit starts from 0 on both sides.
		_, _, err := m.to.Incr("window", 2, dict.Init(0))
		must(t, err)
		m.logWrite(incremented, "window")
		m.native["lock"], m.native["window"] = in(time.Second, 2), in(time.Second, 3)
		m.lastPass()
		m.has("lock", "2")
		m.has("window", "5")
		m.has("extended", "1")
	})
}

func TestAValueThatDoesNotFitLeavesNoOlderOne(t *testing.T) {
	huge := nativeEntry{value: dict.String(strings.Repeat("v", 1<<20))}
	m := begin(t, map[string]nativeEntry{"huge": huge, "grows": number(1)})
	if m.Refused != 1 {
		t.Errorf("%d entries were refused", m.Refused)
	}
	m.native["grows"] = huge
	m.lastPass()
	m.has("grows", "nil")
}

func TestALongLogIsReadWholeAndKeepsItsBound(t *testing.T) {
	defer func(n int) { maxMarks = n }(maxMarks)
	maxMarks = 10
	m := begin(t, map[string]nativeEntry{"taken": number(1), "lock": number(1)})
	long := strings.Repeat("k", dict.MaxKeyLen-2)
	for i := range 20 {
		m.logWrite(written, fmt.Sprint(long, i))
	}
	m.logWrite(written, "deleted")
	m.logWrite(written, "taken")
	m.native = map[string]nativeEntry{"deleted": number(1), long + "0": number(1)}
	m.lastPass()
	for key, want := range map[string]string{"deleted": "nil", long + "0": "nil", "taken": "1", "lock": "nil"} {
		m.has(key, want)
	}
	if len(m.log.marks) > 12 {
		t.Errorf("%d keys are remembered", len(m.log.marks))
	}
}

func TestDamageIsAnErrorAndReleasesTheLock(t *testing.T) {
	m := begin(t, map[string]nativeEntry{"a": number(1), "b": {value: dict.String("text")}, "c": {value: dict.Bool(true)}})
	whole, refused := m.from.Memory, 0
	for at := range whole {
		for _, b := range []byte{0x05, 0x10, 0xff} {
			m.from.Memory = slices.Clone(whole)
			m.from.Memory[at] = b
			if _, err := m.changes(); errors.Is(err, errLayout) {
				refused++
			} else if err != nil {
				t.Fatal(err)
			}
			if m.locked {
				t.Fatalf("with %#x at %d, the lock stays held", b, at)
			}
		}
	}
	if refused < 100 {
		t.Errorf("only %d kinds of damage were noticed", refused)
	}
}

func TestALockThatADeadWorkerHoldsDeletesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := begin(t, map[string]nativeEntry{"k": number(1)})
		m.locked = true
		m.lastPass()
		m.has("k", "1")
		if err := m.Copy(true); !errors.Is(err, errLocked) {
			t.Errorf("Copy gives %v", err)
		}
	})
}
