// Package keyspace gives each cache and limiter its own keys in a zone.
package keyspace

import (
	"fmt"
	"strings"

	"github.com/shdict/shdict/dict"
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
	switch {
	case key == "":
		return "", dict.ErrEmptyKey
	case len(key) > dict.MaxKeyLen-len(p):
		return "", dict.ErrKeyTooLong
	}
	return string(p) + key, nil
}
