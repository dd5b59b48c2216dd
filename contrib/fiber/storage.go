package shmfiber

import (
	"context"
	"errors"
	"time"

	"github.com/gofiber/fiber/v3"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
)

// NewStorage returns a storage whose entries are never evicted, for sessions, CSRF tokens
// and the like. All processes that give the same name share it. Its Reset removes only its
// own entries, and its Close leaves the zone open.
//
// Fiber's limiter is not exact on any storage, since it reads and writes in two steps.
// Use [NewLimiter] for that. Its idempotency middleware also needs [NewLocker].
func NewStorage(d *dict.Dict, name string) (fiber.Storage, error) {
	return newStorage(d, "fiber-storage", name, true)
}

// NewCacheStorage is [NewStorage] for Fiber's cache middleware. Its entries are evicted
// when the zone is full, and one that cannot fit is dropped without an error.
func NewCacheStorage(d *dict.Dict, name string) (fiber.Storage, error) {
	return newStorage(d, "fiber-cache", name, false)
}

type storage struct {
	d      *dict.Dict
	prefix keyspace.Prefix
	pinned bool
}

func newStorage(d *dict.Dict, kind, name string, pinned bool) (fiber.Storage, error) {
	prefix, err := keyspace.New(d, kind, name)
	if err != nil {
		return nil, err
	}
	return &storage{d, prefix, pinned}, nil
}

func (s *storage) Get(key string) ([]byte, error) {
	zoneKey, err := s.prefix.Key(key)
	if err != nil { // no entry can have this key
		return nil, nil
	}
	it, err := s.d.GetInto(zoneKey, nil)
	if errors.Is(err, dict.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return it.Bytes(), nil
}

func (s *storage) Set(key string, val []byte, exp time.Duration) error {
	if key == "" || len(val) == 0 { // as fiber.Storage prescribes
		return nil
	}
	zoneKey, err := s.prefix.Key(key)
	if err != nil {
		return err
	}
	if s.pinned {
		_, err = s.d.Set(zoneKey, dict.Bytes(val), dict.TTL(exp), dict.Pinned())
	} else if _, err = s.d.Set(zoneKey, dict.Bytes(val), dict.TTL(exp)); errors.Is(err, dict.ErrNoMemory) {
		// An error would fail the request, and the older page must not be served instead.
		return s.d.Delete(zoneKey)
	}
	return err
}

func (s *storage) Delete(key string) error {
	zoneKey, err := s.prefix.Key(key)
	if err != nil { // no entry can have this key
		return nil
	}
	return s.d.Delete(zoneKey)
}

func (s *storage) Reset() error {
	_, err := s.d.DeletePrefix(string(s.prefix))
	return err
}

func (*storage) Close() error { return nil }

// The calls with a context look at it only before they begin. shm.Timeout bounds the rest.

func (s *storage) GetWithContext(ctx context.Context, key string) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return s.Get(key)
}

func (s *storage) SetWithContext(ctx context.Context, key string, val []byte, exp time.Duration) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.Set(key, val, exp)
}

func (s *storage) DeleteWithContext(ctx context.Context, key string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.Delete(key)
}

func (s *storage) ResetWithContext(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	return s.Reset()
}
