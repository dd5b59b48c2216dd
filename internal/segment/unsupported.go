//go:build !linux || !(amd64 || arm64)

package segment

import (
	"errors"
	"fmt"
	"io/fs"
)

var errPlatform = fmt.Errorf("%w: zones need Linux on amd64 or arm64", errors.ErrUnsupported)

// Follower cannot be had on this platform.
type Follower struct{ Source }

// Poll is never called.
func (*Follower) Poll() bool { return false }

// Supported says why this platform has no zones.
func Supported() error { return errPlatform }

// Create is unsupported.
func Create(Place, fs.FileMode, Layout, func(*View) error) (*Follower, error) {
	return nil, errPlatform
}

// Follow is unsupported.
func Follow(Place) (*Follower, error) { return nil, errPlatform }

// Inspect is unsupported.
func Inspect(Place) (Layout, bool, error) { return Layout{}, false, errPlatform }

// Remove is unsupported.
func Remove(Place) error { return errPlatform }

// Resize is unsupported.
func Resize(Place, Layout, Mover) error { return errPlatform }

// UID has no owner to report.
func UID(fs.FileInfo) int { return -1 }
