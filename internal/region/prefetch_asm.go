//go:build amd64 || arm64

package region

//go:noescape
func prefetch(base *journal, refs []Ref)
