package shmfiber

import (
	"context"
	"sync"

	"github.com/gofiber/fiber/v3/middleware/idempotency"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
)

// NewLocker returns the Lock for Fiber's idempotency middleware, whose Storage is from
// [NewStorage]. With Fiber's own, two processes can run one request twice.
//
// A key's lock takes no memory of the zone. It passes on if its process is killed.
func NewLocker(d *dict.Dict, name string) (idempotency.Locker, error) {
	prefix, err := keyspace.New(d, "fiber-lock", name)
	if err != nil {
		return nil, err
	}
	return &locker{d: d, prefix: prefix}, nil
}

type locker struct {
	d      *dict.Dict
	prefix keyspace.Prefix

	mu sync.Mutex
	// held has how to unlock each name. There are two only if the zone was replaced under the first.
	held map[string][]func()
}

func (l *locker) Lock(key string) error {
	name, err := l.prefix.Key(key)
	if err != nil {
		return err
	}
	unlock, err := l.d.Lock(context.Background(), name)
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.held == nil {
		l.held = map[string][]func(){}
	}
	l.held[name] = append(l.held[name], unlock)
	return nil
}

func (l *locker) Unlock(key string) error {
	name := string(l.prefix) + key
	l.mu.Lock()
	unlocks := l.held[name]
	if delete(l.held, name); len(unlocks) > 1 {
		l.held[name] = unlocks[1:]
	}
	l.mu.Unlock()
	if len(unlocks) > 0 {
		unlocks[0]()
	}
	return nil
}
