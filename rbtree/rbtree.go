// Package rbtree keeps intrusive red-black trees in a block of memory, linked
// by offset, so that each process may map the block anywhere.
//
// A tree is one word, the [Ref] of its root, so an array of millions is cheap.
// A [Node] is three words within the caller's own record. The package knows
// nothing of keys: the caller walks down by [Node.Child] and tells
// [Forest.Insert] where the walk ended.
//
// Every store goes through the block's undo journal. Call [Forest.Commit] after
// each change; after a crash, [Forest.Rollback] undoes the one that was cut off.
// Damaged links make a change fail at Commit, and never panic or loop.
//
// A Forest does no locking.
package rbtree

import (
	"fmt"

	"github.com/shdict/shdict/internal/region"
)

// Ref is an offset into the block in 4-byte words. Zero is nil.
type Ref = region.Ref

// Side is Left or Right.
type Side uint8

// The sides of a node.
const (
	Left Side = iota
	Right
)

// MaxHeight bounds every path in a tree that 32-bit offsets can hold. A walk
// that takes more steps is in a damaged one.
const MaxHeight = 64

// Node is the part of a record that a tree owns. Its Ref must be even.
//
//	+------+-------+--------------+
//	| left | right | parent | red |
//	+------+-------+--------------+
type Node struct {
	child [2]Ref
	up    Ref
}

const red Ref = 1

// Child returns the child on one side.
func (n *Node) Child(s Side) Ref { return n.child[s&1] }

func (n *Node) parent() Ref { return n.up &^ red }
func (n *Node) isRed() bool { return n.up&red != 0 }

// sideOf returns the side on which c hangs.
func (n *Node) sideOf(c Ref) Side {
	if n.child[Left] == c {
		return Left
	}
	return Right
}

// Forest is a handle on a block that holds any number of trees.
type Forest struct{ r region.Region }

// New returns a handle on mem, which is zeroed or has been used so before. The
// journal takes about 6 KiB at its start; Bounds tells what is left.
func New(mem []byte) (Forest, error) {
	r, err := region.New(mem)
	if err != nil {
		return Forest{}, fmt.Errorf("rbtree: %w", err)
	}
	return Forest{r}, nil
}

// Over is New for the packages of this module that share one journal.
func Over(r region.Region) Forest { return Forest{r} }

// Bounds returns the words that are the caller's, for roots and records.
func (f Forest) Bounds() (first, end Ref) { return region.First, f.r.End() }

// Root returns the word at ref as a tree. Zero is an empty one.
func (f Forest) Root(ref Ref) *Ref { return region.At[Ref](f.r, ref) }

// Node returns the node at ref.
func (f Forest) Node(ref Ref) *Node { return region.At[Node](f.r, ref) }

// Commit makes the last change final, or undoes it and returns the damage it met.
func (f Forest) Commit() error {
	f.r.Commit()
	return f.r.TakeFault().Err()
}

// Rollback undoes what has not been committed.
func (f Forest) Rollback() { f.r.Rollback() }

// First returns the leftmost node of the tree or subtree at ref, or 0.
func (f Forest) First(ref Ref) Ref {
	if ref == 0 {
		return 0
	}
	for range MaxHeight {
		left := f.Node(ref).child[Left]
		if left == 0 {
			return ref
		}
		ref = left
	}
	f.r.Fail(region.BadTree, ref)
	return 0
}

// Next returns the node after ref in order, or 0.
func (f Forest) Next(ref Ref) Ref {
	n := f.Node(ref)
	if n.child[Right] != 0 {
		return f.First(n.child[Right])
	}
	for range MaxHeight {
		parent := n.parent()
		if parent == 0 {
			return 0
		}
		if n = f.Node(parent); n.child[Left] == ref {
			return parent
		}
		ref = parent
	}
	f.r.Fail(region.BadTree, ref)
	return 0
}

// Replace puts the node at with, which is in no tree, in the place of old.
func (f Forest) Replace(root *Ref, old, with Ref) {
	n := *f.Node(old)
	*f.Node(with) = n
	region.Stored()
	if n.up == 0 && *root == old {
		f.r.SetFrom(root, old, with)
	} else {
		f.hang(root, n.parent(), old, with)
	}
	if n.child[Left]|n.child[Right] != 0 {
		f.adopt(with, n.child[Left])
		f.adopt(with, n.child[Right])
	}
}

// hang makes parent, or the root, point to with where it pointed to old.
func (f Forest) hang(root *Ref, parent, old, with Ref) {
	if parent != 0 {
		p := f.Node(parent)
		root = &p.child[p.sideOf(old)&1]
	}
	if *root != old {
		f.r.Fail(region.BadTree, old)
	}
	f.r.Link(root, with)
}

// adopt sets the parent of child, which may be nil, and keeps its colour.
func (f Forest) adopt(parent, child Ref) {
	if child != 0 {
		n := f.Node(child)
		f.r.Link(&n.up, parent|n.up&red)
	}
}

func (f Forest) paint(n *Node, colour Ref) { f.r.Link(&n.up, n.parent()|colour) }

func (f Forest) isRed(ref Ref) bool { return ref != 0 && f.Node(ref).isRed() }

// rotate moves top down to side s, and its other child up into its place.
func (f Forest) rotate(root *Ref, top Ref, s Side) {
	s &= 1
	t := f.Node(top)
	rising, parent := t.child[s^1], t.parent()
	r := f.Node(rising)
	inner := r.child[s]

	f.r.Link(&t.child[s^1], inner)
	f.adopt(top, inner)
	f.r.Link(&r.child[s], top)
	f.adopt(rising, top)
	f.hang(root, parent, top, rising)
	f.adopt(parent, rising)
}
