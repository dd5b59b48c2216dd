package testenv

import "testing"

// Scale returns how many of n rounds to run: all with the build tag slow, and otherwise a
// tenth. It is a tenth also under -short or the race detector, where each costs far more.
func Scale(n int) int {
	if !slow || testing.Short() || Race {
		return max(n/10, 1)
	}
	return n
}
