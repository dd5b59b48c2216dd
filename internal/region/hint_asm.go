//go:build amd64 || arm64

package region

//go:noescape
func hint(base *journal, refs []Ref)
