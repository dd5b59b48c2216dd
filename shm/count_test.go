//go:build linux

package shm_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// crowd holds handles until its input ends.
var crowd = newRole("crowd", func(args []string) {
	var handles []*shm.Zone
	for range number(args[0]) {
		handles = append(handles, attached())
	}
	fmt.Println("attached")
	<-orders
	fmt.Println(len(handles))
})

var blindCounter = newRole("blind counter", func([]string) {
	hideProc()
	fmt.Println(sure(attached().Stats()).Attached)
})

func TestHandlesAreCountedByTheThousand(t *testing.T) {
	s, other := newSite(t), newSite(t)
	z := s.create(64 << 10)
	other.create(64 << 10)
	other.start(crowd, "10").expect("attached")
	defer sure(z.Lock(t.Context(), "leader"))()
	first := s.start(crowd, "500").expect("attached")
	s.start(crowd, "500").expect("attached")
	// Other programs' locks can make one reading of /proc/locks miss a line.
	wantHandles := func(n int) {
		testenv.Eventually(t, fmt.Sprint(n, " handles are counted"), func() bool { return sure(z.Stats()).Attached == n })
	}
	wantHandles(1001)
	s.startIn(s.unshare("--mount"), blindCounter).expect("1002").wait()
	first.kill()
	wantHandles(501)
}

func BenchmarkStatsByHandles(b *testing.B) {
	for _, n := range []int{10, 100, 400, 1000, 4000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			var z *shm.Zone
			dir := shm.Dir(testenv.ZoneDir(b))
			for range n {
				z = sure(shm.Open(zoneName, 1<<20, dir, shm.LazyLRU()))
				defer z.Close()
			}
			for b.Loop() {
				b.StopTimer()
				time.Sleep(100 * time.Millisecond) // /proc/locks is quicker just after another reading
				b.StartTimer()
				if got := sure(z.Stats()).Attached; got != n {
					b.Errorf("%d handles are counted", got)
				}
			}
		})
	}
}
