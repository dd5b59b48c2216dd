//go:build !amd64 && !arm64

package region

func prefetch(*journal, []Ref) {}
