//go:build !race

package region

// Private returns n zeroed bytes of this process's own, which last as long as owner.
func Private[T any](_ *T, n int) []byte { return Make(n) }
