package rbtree

import "github.com/shdict/shdict/internal/region"

// Flaw names a broken invariant and its offset. Its Err method returns it as
// an error, or nil for the zero Flaw.
type Flaw = region.Flaw

// Check verifies the links, colours and balance of the tree at root, and
// returns its size. The order of its nodes is the caller's to check.
func (f Forest) Check(root Ref) (nodes int, flaw Flaw) {
	c := checker{r: f.r}
	c.blackHeight(root, 0, true, 0)
	return c.nodes, c.flaw
}

type checker struct {
	r     region.Region
	nodes int
	flaw  Flaw
}

// blackHeight checks the subtree at ref. Since each node must name the parent
// that it was reached from, none is visited twice.
func (c *checker) blackHeight(ref, parent Ref, mustBeBlack bool, depth int) int {
	if ref == 0 || c.flaw.Found() {
		return 0
	}
	var what string
	switch n := region.Peek[Node](c.r, ref); {
	case n == nil || ref&red != 0:
		what, ref = "a tree link leads to no node", parent
	case depth == MaxHeight:
		what = "a tree is too deep"
	case n.parent() != parent:
		what = "a tree node does not point back to its parent"
	case n.isRed() && mustBeBlack:
		what = "a tree's root, or the child of a red node, is red"
	case n.child[Left] != 0 && n.child[Left] == n.child[Right]:
		what = "a tree node has the same child twice"
	default:
		c.nodes++
		left := c.blackHeight(n.child[Left], ref, n.isRed(), depth+1)
		right := c.blackHeight(n.child[Right], ref, n.isRed(), depth+1)
		if left == right || c.flaw.Found() {
			return left + int(^n.up&red)
		}
		what = "a tree's paths differ in black nodes"
	}
	c.flaw = Flaw{What: what, At: ref}
	return 0
}
