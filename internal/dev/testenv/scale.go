package testenv

import "testing"

// Scale returns how many of n rounds to run: a tenth under -short or the race
// detector, where each costs ten times as much.
func Scale(n int) int {
	if testing.Short() || Race {
		return max(n/10, 1)
	}
	return n
}
