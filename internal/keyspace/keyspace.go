// Package keyspace gives each cache and limiter its own keys in a zone.
package keyspace

import (
	"fmt"
	"strings"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/region"
)

const maxNameLen = 200

// No escaped name has a colon, so no Prefix begins with another.
var escape = strings.NewReplacer("%", "%25", ":", "%3A")

// Prefix is "KIND:NAME:", the start of all keys of one cache or limiter.
type Prefix string

// New checks the dictionary and the name that a constructor was given.
func New(d *dict.Dict, kind, name string) (Prefix, error) {
	if d == nil {
		return "", Invalid(kind, name, "the dictionary is nil")
	}
	if name == "" || len(name) > maxNameLen {
		return "", Invalid(kind, name, "the name must have 1 to %d bytes", maxNameLen)
	}
	return Prefix(kind + ":" + escape.Replace(name) + ":"), nil
}

// Invalid returns the error for a constructor's bad argument.
func Invalid(kind, name, format string, args ...any) error {
	return fmt.Errorf("%s %.40q: %w: %s", kind, name, dict.ErrInvalid, fmt.Sprintf(format, args...))
}

// Key returns the zone's key for a user's key.
func (p Prefix) Key(key string) (string, error) {
	if err := p.Check(key); err != nil {
		return "", err
	}
	return string(p) + key, nil
}

// Check says why key cannot be a user's key.
func (p Prefix) Check(key string) error {
	switch {
	case key == "":
		return dict.ErrEmptyKey
	case len(key) > dict.MaxKeyLen-len(p):
		return dict.ErrKeyTooLong
	}
	return nil
}

// Buffer is room for a key on the caller's stack.
type Buffer [128]byte

// Join is Key for a key that has been checked. It allocates only if buf is too short.
func (p Prefix) Join(buf *Buffer, key string) string {
	return region.AsString(append(append(buf[:0], p...), key...))
}
