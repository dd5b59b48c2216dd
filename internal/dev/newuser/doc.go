// Package newuser has only tests, which do what the README tells a new user to.
// Those that build from a copy of the tree have the tag slow: make test-slow.
package newuser
