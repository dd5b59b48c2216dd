package rbtree

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/region"
)

// tree has two places for each key, so that a node can be replaced. The order of
// keys is that of their places.
type tree struct {
	Forest
	root  *Ref
	model []Ref
}

const keys = 200

func newTree(t *testing.T) *tree {
	f, err := New(region.Make(16 << 10))
	if err != nil {
		t.Fatal(err)
	}
	return &tree{Forest: f, root: f.Root(region.First)}
}

func place(key int) Ref { return (region.First+15)&^7 + 8*Ref(key) }

// change inserts, deletes or replaces a key, and returns the model for afterwards.
func (tr *tree) change(key int, replace bool) []Ref {
	model, ref := slices.Clone(tr.model), place(key)
	i, found := slices.BinarySearchFunc(model, ref, func(a, b Ref) int { return int(a&^4) - int(b) })
	switch {
	case found && replace:
		tr.Replace(tr.root, model[i], model[i]^4)
		model[i] ^= 4
		return model
	case found:
		tr.Delete(tr.root, model[i])
		return slices.Delete(model, i, i+1)
	}
	parent, side := Ref(0), Left
	for at, depth := *tr.root, 0; at != 0 && depth < MaxHeight; at, depth = tr.Node(at).Child(side), depth+1 {
		if parent, side = at, Left; ref > at {
			side = Right
		}
	}
	tr.Insert(tr.root, parent, side, ref)
	return slices.Insert(model, i, ref)
}

func (tr *tree) verify(t *testing.T) {
	t.Helper()
	n, flaw := tr.Check(*tr.root)
	var inOrder []Ref
	for at := tr.First(*tr.root); at != 0 && !flaw.Found(); at = tr.Next(at) {
		inOrder = append(inOrder, at)
	}
	if flaw.Found() || n != len(tr.model) || !slices.Equal(inOrder, tr.model) {
		t.Fatalf("%v: %d nodes %v, want %v", flaw.Err(), n, inOrder, tr.model)
	}
}

func TestRandomChangesMatchASortedSlice(t *testing.T) {
	tr, r := newTree(t), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	for step := range testenv.Scale(20000) {
		key := r.IntN(keys)
		if step/1000%2 == 1 {
			key = step % keys // in order, the worst for balance
		}
		if model := tr.change(key, r.IntN(4) == 0); r.IntN(8) == 0 {
			tr.Rollback()
		} else if err := tr.Commit(); err != nil {
			t.Fatal(err)
		} else {
			tr.model = model
		}
		tr.verify(t)
	}
}

func grown(t *testing.T, n int) *tree {
	tr := newTree(t)
	for key := range n {
		tr.model = tr.change(key, false)
		if err := tr.Commit(); err != nil {
			t.Fatal(err)
		}
	}
	return tr
}

func TestChangesToADamagedTreeEnd(t *testing.T) {
	r, failed := rand.New(rand.NewPCG(testenv.Seed(t), 0)), 0
	for range testenv.Scale(300) {
		tr := grown(t, 30)
		for range 3 {
			*tr.Root(place(r.IntN(30)) + Ref(r.IntN(3))) = []Ref{0, 1, Ref(r.Uint32()), place(r.IntN(30))}[r.IntN(4)]
		}
		tr.Check(*tr.root)
		for key := range 40 {
			if tr.change(key, key%3 == 0); tr.Commit() != nil {
				failed++
			}
		}
	}
	if failed == 0 {
		t.Error("no change failed")
	}
}

func TestCheckNamesWhatIsWrong(t *testing.T) {
	for want, damage := range map[string]func(root, leaf *Node){
		"leads to no node":  func(_, leaf *Node) { leaf.child[Left] = 1 << 30 },
		"point back":        func(_, leaf *Node) { leaf.up += 2 },
		"is red":            func(root, _ *Node) { root.up |= red },
		"same child twice":  func(root, _ *Node) { root.child[Left] = root.child[Right] },
		"differ in black n": func(_, leaf *Node) { leaf.up ^= red },
	} {
		tr := grown(t, 3)
		damage(tr.Node(*tr.root), tr.Node(place(0)))
		if _, flaw := tr.Check(*tr.root); !strings.Contains(flaw.What, want) {
			t.Errorf("got %q, want %q", flaw.What, want)
		}
	}
}
