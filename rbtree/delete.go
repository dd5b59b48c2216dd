package rbtree

import "github.com/shdict/shdict/internal/region"

// Delete takes the node at ref out of its tree, and rebalances. The node itself
// is left as it was, so that a rollback can put it back.
func (f Forest) Delete(root *Ref, ref Ref) {
	n := *f.Node(ref)
	if n.child[Left]|n.child[Right]|n.up == 0 && *root == ref { // it is the whole tree
		f.r.SetFrom(root, ref, 0)
		return
	}
	// One position vanishes from the tree: ref's own if it has a free side,
	// else its successor's. The orphan is the child that hung there.
	var (
		parent, orphan Ref
		side           Side
		wasRed         bool
	)
	if n.child[Left] == 0 || n.child[Right] == 0 {
		parent, orphan, wasRed = n.parent(), n.child[Left]|n.child[Right], n.isRed()
		if parent != 0 {
			side = f.Node(parent).sideOf(ref)
		}
		f.hang(root, parent, ref, orphan)
		f.adopt(parent, orphan)
	} else {
		heir := f.First(n.child[Right])
		h := f.Node(heir)
		parent, side, orphan, wasRed = heir, Right, h.child[Right], h.isRed()
		if heir != n.child[Right] {
			parent, side = h.parent(), Left
			f.r.Link(&f.Node(parent).child[Left], orphan)
			f.adopt(parent, orphan)
			f.r.Link(&h.child[Right], n.child[Right])
			f.adopt(heir, n.child[Right])
		}
		f.r.Link(&h.child[Left], n.child[Left])
		f.adopt(heir, n.child[Left])
		f.r.Link(&h.up, n.up)
		f.hang(root, n.parent(), ref, heir)
	}

	switch {
	case wasRed:
	case orphan != 0: // an only child is red
		f.paint(f.Node(orphan), 0)
	default:
		f.fixBlack(root, parent, side)
	}
}

// fixBlack mends the one thing wrong with the tree: the paths through side s
// of parent are one black node short.
func (f Forest) fixBlack(root *Ref, parent Ref, s Side) {
	for range MaxHeight {
		if parent == 0 {
			return
		}
		p := f.Node(parent)
		if sibling := f.Node(p.Child(s ^ 1)); sibling.isRed() {
			f.paint(sibling, 0)
			f.paint(p, red)
			f.rotate(root, parent, s)
		}
		sibling := p.Child(s ^ 1)
		b := f.Node(sibling)
		near, far := b.Child(s), b.Child(s^1)

		switch {
		case f.isRed(far):
			f.paint(b, p.up&red)
			f.paint(f.Node(far), 0)
		case f.isRed(near):
			f.paint(f.Node(near), p.up&red)
			f.rotate(root, sibling, s^1)
		default:
			// Shorten the other side too, and pass the debt up.
			f.paint(b, red)
			if p.isRed() {
				f.paint(p, 0)
				return
			}
			child := parent
			if parent = p.parent(); parent != 0 {
				s = f.Node(parent).sideOf(child)
			}
			continue
		}
		f.paint(p, 0)
		f.rotate(root, parent, s)
		return
	}
	f.r.Fail(region.BadTree, parent)
}
