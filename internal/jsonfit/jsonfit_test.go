package jsonfit

import (
	"encoding/json"
	"fmt"
	"math/big"
	"net/netip"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"
)

type (
	User    struct{ ID int }
	Account struct{ ID int }
	Point   struct{ X, Y int }
	base    struct{ Rev int }
	Event   struct {
		time.Time
		Name string
	}
	Date struct{ time.Time }
	Node struct{ Next []*Node }
	Loop struct {
		*Loop
		N int
	}
	Written        Event
	Generic[T any] struct {
		time.Time
		Value T
	}
	plain[T any] struct {
		At    time.Time
		Value T
	}
)

func (e Written) MarshalJSON() ([]byte, error) { return json.Marshal(plain[string]{e.Time, e.Name}) }

func (e *Written) UnmarshalJSON(data []byte) error {
	var p plain[string]
	err := json.Unmarshal(data, &p)
	*e = Written{p.At, p.Value}
	return err
}

func (g Generic[T]) MarshalJSON() ([]byte, error) { return json.Marshal(plain[T]{g.Time, g.Value}) }

func (g *Generic[T]) UnmarshalJSON(data []byte) error {
	var p plain[T]
	err := json.Unmarshal(data, &p)
	*g = Generic[T]{p.At, p.Value}
	return err
}

type Hooked struct {
	Name   string
	OnSave func()
}

func (h Hooked) MarshalJSON() ([]byte, error) { return json.Marshal(map[string]string{"Name": h.Name}) }

var noon = time.Date(2000, 1, 2, 12, 0, 0, 0, time.UTC)

// expect checks the verdict on v's type, and that JSON itself agrees on v.
func expect[V any](t *testing.T, v V, want string) {
	t.Helper()
	var back V
	data, err := json.Marshal(&v)
	if whole := err == nil && json.Unmarshal(data, &back) == nil && reflect.DeepEqual(v, back); whole != (want == "") {
		t.Errorf("%T comes back whole: %v", v, whole)
	}
	if err := Check(reflect.TypeFor[V]()); (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
		t.Errorf("%T: %v, want %q", v, err, want)
	}
}

func TestWhatJSONLosesIsNamed(t *testing.T) {
	type (
		joined struct {
			User
			Account
		}
		shaped  struct{ Shape fmt.Stringer }
		indexed struct{ Cells map[Point]int }
		wrapped struct{ Event }
		hooked  struct{ OnSave func() }
		hiding  struct{ *base }
		host    struct {
			netip.Addr
			Port int
		}
	)
	expect(t, Event{noon, "lunch"}, "loses jsonfit.Event.Name, because the embedded time.Time")
	expect(t, map[string][]*Event{"a": {{noon, "lunch"}}}, "Event.Name")
	expect(t, wrapped{Event{noon, "lunch"}}, "wrapped.Event.Name")
	expect(t, host{netip.IPv6Loopback(), 80}, "host.Port")
	expect(t, joined{User{1}, Account{2}}, "joined.User.ID or jsonfit.joined.Account.ID")
	expect(t, []shaped{{time.Second}}, "shaped.Shape, which is of the interface type fmt.Stringer")
	expect(t, indexed{map[Point]int{{1, 2}: 3}}, "indexed.Cells, which is a map with keys of the type jsonfit.Point")
	expect(t, hooked{}, "hooked.OnSave")
	expect(t, hiding{&base{1}}, "hiding.base")
	expect(t, []*struct{ hidden int }{{1}}, "export its fields")
}

func TestWhatWorksPasses(t *testing.T) {
	expect(t, Date{noon}, "")
	expect(t, Hooked{Name: "Jim"}, "")
	expect(t, Written{noon, "lunch"}, "")
	expect(t, Generic[int]{noon, 8}, "")
	expect(t, Node{[]*Node{{}}}, "")
	expect(t, Loop{N: 1}, "")
	expect(t, *big.NewInt(8), "")
	expect(t, map[netip.Addr]map[uint8]any{netip.IPv6Loopback(): {1: "a"}}, "")
	expect(t, &struct {
		sync.Mutex
		User
		base
		ID      string
		Err     error  `json:",omitempty"`
		Hook    func() `json:"-"`
		At      time.Time
		Account `json:"account"`
		hidden  chan int
	}{ID: "outer", At: noon, base: base{1}}, "")
}
