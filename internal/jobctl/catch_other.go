//go:build !(linux && (amd64 || arm64))

package jobctl

// Catch does nothing where there are no zones.
func Catch() {}
