package cache

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/dict"
)

const (
	maxFailureText = 1024
	maxCauses      = 32
	// maxOriginals is how many errors a process keeps for the failures that it has stored.
	maxOriginals = 1024
)

// A failure is a loader's error, in a form that other processes can read. A record holds it
// as JSON.
type failure struct {
	Text     string
	Causes   []uint64 // the identities of the errors that it matched
	NotFound bool     `json:",omitempty"` // by Options.NotFound
}

// implied are the sentinels that errors commonly match by an Is method, without wrapping them.
var implied = []error{dict.ErrNotFound, fs.ErrNotExist, fs.ErrPermission, os.ErrDeadlineExceeded, context.DeadlineExceeded}

func (f *failure) Error() string { return f.Text }

func (f *failure) Is(target error) bool { return slices.Contains(f.Causes, identity(target)) }

// identity tells errors apart by type and text, since addresses differ between programs.
// dict.ErrNotFound has an identity of its own, as its text is a common one.
func identity(err error) uint64 {
	if err == dict.ErrNotFound { //nolint:errorlint // an error that wraps it has another identity
		return 0
	}
	return xxh3.HashString(fmt.Sprintf("%T %v", err, err))
}

func (f *failure) addCauses(err error) {
	if err == nil || len(f.Causes) >= maxCauses {
		return
	}
	f.Causes = append(f.Causes, identity(err))
	switch err := err.(type) { //nolint:errorlint // this is the walk that errors.Is makes
	case *failure: // the loader called Load
		f.Causes = append(f.Causes, err.Causes[:min(len(err.Causes), maxCauses)]...)
	case interface{ Unwrap() error }:
		f.addCauses(err.Unwrap())
	case interface{ Unwrap() []error }:
		for _, cause := range err.Unwrap() {
			f.addCauses(cause)
		}
	}
}

func encodeFailure(err error, notFound bool) []byte {
	f := failure{Text: err.Error(), NotFound: notFound}
	if len(f.Text) > maxFailureText {
		f.Text = strings.ToValidUTF8(f.Text[:maxFailureText], "") + "..."
	}
	f.addCauses(err)
	for _, sentinel := range implied {
		if id := identity(sentinel); errors.Is(err, sentinel) && !slices.Contains(f.Causes, id) {
			f.Causes = append(f.Causes, id)
		}
	}
	b, _ := json.Marshal(f) // a string and numbers always encode
	return b
}

// decodeFailure returns nil if payload is not a failure.
func decodeFailure(payload []byte) error {
	var f failure
	if json.Unmarshal(payload, &f) != nil {
		return nil
	}
	return &f
}

// isNotFound reports whether an error says that the thing does not exist.
func (c *Cache[V]) isNotFound(err error) bool {
	if f, ok := err.(*failure); ok && f.NotFound { //nolint:errorlint // one that a loader has wrapped is about another key
		return true
	}
	return errors.Is(err, dict.ErrNotFound) || c.o.NotFound != nil && c.o.NotFound(err)
}

// asNotFound makes dict.ErrNotFound match what Options.NotFound does. So one check finds a
// missing row, whether it was Load or LoadMany that asked the database.
func (c *Cache[V]) asNotFound(err error) error {
	if c.o.NotFound == nil || !errors.Is(err, dict.ErrNotFound) || c.o.NotFound(err) {
		return err
	}
	return &notFoundError{err, c.o.NotFound}
}

type notFoundError struct {
	error
	matches func(error) bool
}

func (e *notFoundError) Unwrap() error { return e.error }

func (e *notFoundError) Is(target error) bool { return e.matches(target) }
