package rbtree

import "github.com/shdict/shdict/internal/region"

// Insert hangs the node at ref, which is in no tree, on the empty side s of
// parent, and rebalances. In an empty tree, parent is 0.
func (f Forest) Insert(root *Ref, parent Ref, s Side, ref Ref) {
	if parent == 0 {
		*f.Node(ref) = Node{}
		f.r.Link(root, ref)
		return
	}
	*f.Node(ref) = Node{up: parent | red}
	f.r.Link(&f.Node(parent).child[s&1], ref)
	f.fixRed(root, ref)
}

// fixRed mends the one thing wrong with the tree: ref is red, and its parent
// may be too.
func (f Forest) fixRed(root *Ref, ref Ref) {
	for range MaxHeight / 2 {
		n := f.Node(ref)
		parent := n.parent()
		if parent == 0 {
			f.paint(n, 0)
			return
		}
		p := f.Node(parent)
		if !p.isRed() {
			return
		}
		grand := p.parent() // a red node is never the root
		g := f.Node(grand)
		s := g.sideOf(parent)

		if uncle := g.Child(s ^ 1); f.isRed(uncle) {
			f.paint(p, 0)
			f.paint(f.Node(uncle), 0)
			f.paint(g, red)
			ref = grand
			continue
		}
		if p.sideOf(ref) != s {
			f.rotate(root, parent, s)
			p = n
		}
		f.paint(p, 0)
		f.paint(g, red)
		f.rotate(root, grand, s^1)
		return
	}
	f.r.Fail(region.BadTree, ref)
}
