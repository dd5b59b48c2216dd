package shmprom

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"strconv"

	"github.com/shdict/shdict/dict"
)

// A group is the processes that share a name, as one of them sees it. The zone has a cell
// for each member, and one for the total of those that have ended. Numbers are little-endian.
//
//	metrics:NAME:WORKER   | id (8) | figures ...
//	metrics:NAME:total    | count (4) | count × ( worker (4) | id (8) ) | figures ...
//
// The total lists the members, oldest first, and a member's cell counts only while it is
// listed. So one swap of the total moves an ended member's figures into it, exactly once.
//
// A member holds the named lock metrics:NAME:WORKER for life. Whoever else gets that lock
// knows that the member has ended, and may retire it. Nobody waits for a lock, so a process
// that is stopped holds up no other.
type group struct {
	d      *dict.Dict
	prefix string
	self   member
	unlock func() // nil while self has no number
}

type member struct {
	worker uint32
	id     uint64 // random
}

const memberLen = 12

type total struct {
	cell
	members []member
	figures []byte
}

// A part is the encoded figures of one member, or of the total.
type part struct {
	figures []byte
	live    bool
	own     bool // of this process
	worker  uint32
}

func (g *group) now() int64 { return g.d.Now().UnixMilli() }

func (g *group) key(worker uint32) string { return g.prefix + strconv.FormatUint(uint64(worker), 10) }

func (g *group) readTotal() (t total, err error) {
	if t.cell, err = readCell(g.d, g.prefix+"total"); err != nil || t.generation == 0 {
		return t, err
	}
	le, b := binary.LittleEndian, t.body
	if len(b) < 4 || uint64(le.Uint32(b)) > uint64(len(b)-4)/memberLen {
		return t, errForeign
	}
	t.members, b = make([]member, le.Uint32(b)), b[4:]
	for i := range t.members {
		t.members[i], b = member{le.Uint32(b), le.Uint64(b[4:])}, b[memberLen:]
	}
	t.figures = b
	return t, nil
}

// updateTotal stores what change makes of the total, unless that reports false.
func (g *group) updateTotal(change func(*total) (bool, error)) error {
	for {
		t, err := g.readTotal()
		if err != nil {
			return err
		}
		if changed, err := change(&t); !changed || err != nil {
			return err
		}
		le := binary.LittleEndian
		b := le.AppendUint32(nil, uint32(len(t.members)))
		for _, m := range t.members {
			b = le.AppendUint64(le.AppendUint32(b, m.worker), m.id)
		}
		if done, err := t.swap(append(b, t.figures...)); done || err != nil {
			return err
		}
	}
}

// readMember returns a member's cell and its figures. There are none if the cell is another's:
// a state file may have the total from before a member ended, and the cell from after.
func (g *group) readMember(m member) (c cell, figures []byte, err error) {
	if c, err = readCell(g.d, g.key(m.worker)); len(c.body) >= 8 && binary.LittleEndian.Uint64(c.body) == m.id {
		figures = c.body[8:]
	}
	return c, figures, err
}

// publish stores this process's figures. It joins the group if it is not a member: at first,
// after FlushAll, and in a new zone.
func (g *group) publish(figures []byte) error {
	if err := g.holdNumber(); err != nil {
		return err
	}
	t, err := g.readTotal()
	if err != nil {
		return err
	}
	for _, m := range t.members {
		if m.worker == g.self.worker && m != g.self {
			if err := g.retire(m); err != nil {
				return err
			}
		}
	}
	for done := false; !done; {
		c, _, err := g.readMember(g.self)
		if err == nil {
			done, err = c.swap(append(binary.LittleEndian.AppendUint64(nil, g.self.id), figures...))
		}
		if err != nil {
			return err
		}
	}
	if slices.Contains(t.members, g.self) {
		return nil
	}
	return g.updateTotal(func(t *total) (bool, error) {
		// A zone that was restored from a state file may list this process under another number.
		t.members = append(slices.DeleteFunc(t.members, func(m member) bool { return m.id == g.self.id }), g.self)
		return true, nil
	})
}

// holdNumber takes the lowest free number, unless this process still has one. It loses that
// only when the zone is removed.
func (g *group) holdNumber() error {
	if g.unlock != nil {
		// The number's own lock will not tell: in a new zone, another process may have it.
		unlock, lost, err := g.d.TryLock(g.witness())
		if !lost {
			return err
		}
		unlock()
		g.release()
	}
	unlockWitness, err := g.d.Lock(context.Background(), g.witness())
	if err != nil {
		return err
	}
	for worker := uint32(0); ; worker++ {
		if unlock, ok, err := g.d.TryLock(g.key(worker)); err != nil {
			unlockWitness()
			return err
		} else if ok {
			g.self.worker, g.unlock = worker, func() { unlock(); unlockWitness() }
			return nil
		}
	}
}

// witness names a lock that only this process ever takes.
func (g *group) witness() string { return g.prefix + "id:" + strconv.FormatUint(g.self.id, 16) }

func (g *group) release() {
	if g.unlock != nil {
		g.unlock()
		g.unlock = nil
	}
}

// retire moves a member's figures into the total. The caller holds the member's lock.
func (g *group) retire(m member) error {
	c, last, err := g.readMember(m)
	if err != nil {
		return err
	}
	err = g.updateTotal(func(t *total) (bool, error) {
		i := slices.Index(t.members, m)
		if i < 0 {
			return false, nil
		}
		sum, now := figures{}, g.now()
		err := errors.Join(sum.merge(part{figures: last}, now, nil), sum.merge(part{figures: t.figures}, now, nil))
		t.members, t.figures = slices.Delete(t.members, i, i+1), compress(sum.encode(nil))
		return true, err
	})
	if err != nil || last == nil {
		return err
	}
	return c.delete()
}

// drop removes series from the total.
func (g *group) drop(old []endedSeries) error {
	return g.updateTotal(func(t *total) (bool, error) {
		sum := figures{}
		if err := sum.merge(part{figures: t.figures}, g.now(), nil); err != nil || !sum.drop(old) {
			return false, err
		}
		t.figures = compress(sum.encode(nil))
		return true, nil
	})
}

// read retires the members that have ended, and returns all figures in the zone: those of the
// live members, newest first, and then the rest.
func (g *group) read() ([]part, error) {
	ended := map[member]bool{}
	for {
		t, err := g.readTotal()
		if err != nil {
			return nil, err
		}
		live, rest := []part{}, []part{{figures: t.figures}}
		for _, m := range slices.Backward(t.members) {
			if m != g.self && !ended[m] {
				if ended[m], err = g.retireIfEnded(m); err != nil {
					return nil, err
				}
			}
			_, figures, err := g.readMember(m)
			if err != nil {
				return nil, err
			} else if ended[m] {
				rest = slices.Insert(rest, len(rest)-1, part{figures: figures})
			} else {
				live = append(live, part{figures: figures, live: true, own: m == g.self, worker: m.worker})
			}
		}
		// If a member was retired meanwhile, its figures may be in neither cell as they were read.
		if now, err := g.readTotal(); err != nil || now.generation == t.generation {
			return append(live, rest...), err
		}
	}
}

func (g *group) retireIfEnded(m member) (ended bool, err error) {
	unlock, ended, err := g.d.TryLock(g.key(m.worker))
	if ended {
		defer unlock()
		_ = g.retire(m) // in a full zone it stays a member, and still counts
	}
	return ended, err
}
