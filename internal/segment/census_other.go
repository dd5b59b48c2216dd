//go:build !linux || !(amd64 || arm64)

package segment

// TakeCensus is unsupported.
func TakeCensus(Place, HolderReader) (Census, error) { return Census{}, errPlatform }
