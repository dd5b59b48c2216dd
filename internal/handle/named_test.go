//go:build linux

package handle_test

import (
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/handle"
	"github.com/shdict/shdict/shm"
)

// twoHandles returns handles on one zone, which exclude each other as processes do.
func twoHandles(t *testing.T, opts ...shm.Option) (a, b zone) {
	dir := shm.Dir(testenv.ZoneDir(t))
	open := func(z *shm.Zone, err error) zone {
		must(t, err)
		t.Cleanup(func() { z.Close() })
		return zone{z.Dict, (*handle.Handle)(z.Dict)}
	}
	return open(shm.Create("dogs", 1<<20, append(opts, dir)...)), open(shm.Attach("dogs", dir))
}

// The waiter would also get the lock by polling, so count the wake-ups.
func TestUnlockWakesAWaiter(t *testing.T) {
	a, b := twoHandles(t)
	unlock, err := a.Lock(t.Context(), "name")
	must(t, err)
	done := make(chan error)
	go func() {
		_, err := b.Lock(t.Context(), "name")
		done <- err
	}()
	b.awaitWaiters(t, 1)
	unlock()
	if must(t, <-done); a.h.WakeUps() == 0 {
		t.Error("unlock woke nobody")
	}
}
