package nearcache

import (
	"strings"
	"sync"
	"time"
)

// An outcome is what a Load returns.
type outcome struct {
	value string
	err   error
	asOf  time.Time // no Set or Delete from before then has outdated it; zero if it is not to be shared
}

// A flight is one process's attempt to get a missing key, as in package singleflight.
type flight struct {
	key     string
	done    chan struct{}
	outcome outcome // set before done is closed
}

type flights struct {
	mu      sync.Mutex
	running map[string]*flight
}

// join returns key's flight, and whether the caller has started it and has to end it.
func (fs *flights) join(key string) (f *flight, first bool) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f = fs.running[key]; f != nil {
		return f, false
	}
	f = &flight{key: strings.Clone(key), done: make(chan struct{})} // the key is used after its caller has left
	fs.running[f.key] = f
	return f, true
}

// end wakes those who wait for f, unless it has ended already.
func (fs *flights) end(f *flight, o outcome) {
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if f != nil && fs.running[f.key] == f {
		delete(fs.running, f.key)
		f.outcome = o
		close(f.done)
	}
}

// cancel makes those who wait for key start again, so that a load which hangs does not keep
// them from a write.
func (fs *flights) cancel(key string) {
	fs.mu.Lock()
	f := fs.running[key]
	fs.mu.Unlock()
	fs.end(f, outcome{})
}
