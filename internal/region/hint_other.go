//go:build !amd64 && !arm64

package region

func hint(*journal, []Ref) {}
