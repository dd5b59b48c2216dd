// Package compat tests that this tree works beside each release. It builds the
// released programs from git history, and runs them on the same zones, dumps
// and state files as the programs of this tree.
package compat
