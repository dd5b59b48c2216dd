//go:build linux

package adopt

import (
	"fmt"
	"path/filepath"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

// Attach is shm.Attach for a caller that fills in a Place itself, all but its Path.
// That is how a worker gives its handles nginx's clock.
func Attach(dir, name string, p segment.Place) (*dict.Dict, error) {
	h, err := attach(dir, name, p)
	if err != nil {
		return nil, fmt.Errorf("attach zone %.80q: %w", name, err)
	}
	return (*dict.Dict)(h), nil
}

func attach(dir, name string, p segment.Place) (h *handle.Handle, err error) {
	if err := shm.ValidName(name); err != nil {
		return nil, err
	}
	if p.Path, err = filepath.Abs(segment.Path(dir, name)); err != nil {
		return nil, err
	}
	source, err := segment.Follow(p)
	if err != nil {
		return nil, err
	}
	return handle.OpenNamed(source)
}
