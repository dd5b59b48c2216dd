//go:build linux

package httpworker

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

// awaitBudget waits until the budget has so many bytes in use and waiters waiting.
func (f *fixture) awaitBudget(used int64, waiting int) {
	f.Helper()
	b := &f.Config.Handler.(*api).budget
	testenv.Eventually(f.T, fmt.Sprintf("%d bytes in use and %d waiting", used, waiting), func() bool {
		b.mu.Lock()
		defer b.mu.Unlock()
		return b.used == used && b.waiting.Len() == waiting
	})
}

// upload starts a PUT, and returns a function that sends its last byte.
func (f *fixture) upload(key string, size int) (finish func() response) {
	conn := f.raw(fmt.Sprintf("PUT /v1/dogs/%s HTTP/1.1\r\nHost: x\r\nContent-Length: %d\r\n\r\n", key, size))
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		_, _ = conn.Write(make([]byte, size-1)) // a refusal may break it off
	}()
	return func() response {
		<-sent
		_, _ = conn.Write([]byte{0})
		return f.receive(conn)
	}
}

func TestLargeBodiesWaitAndSmallOnesDoNot(t *testing.T) {
	const size = 200_000
	f := serveWith(t, "dogs", 2*size)
	f.raw("PUT /v1/dogs/silent HTTP/1.1\r\nHost: x\r\nContent-Length: 1000000\r\n\r\n")
	var uploads []func() response
	for i := range 8 {
		uploads = append(uploads, f.upload("k", size))
		f.awaitBudget(int64(min(i+1, 3))*size, max(0, i-2)) // two fit, and one may overdraw
	}
	f.want("PUT /v1/dogs/small", strings.Repeat("v", smallBytes), 200, "STORED")
	f.want("GET /v1/dogs/small", "", 200, strings.Repeat("v", smallBytes))
	f.want("GET /healthz", "", 200, "OK")
	for _, finish := range uploads {
		if got := finish(); got.body != "STORED" {
			t.Errorf("got %d %q", got.status, got.body)
		}
	}
	f.awaitBudget(0, 0)
}

func TestChunkedBodiesDoNotWaitForEachOther(t *testing.T) {
	f := serveWith(t, "dogs", 300_000)
	value := strings.Repeat("0123456789", 60_000)
	var all sync.WaitGroup
	for range 8 {
		all.Go(func() {
			req, _ := http.NewRequest(put, f.URL+"/v1/dogs/k", io.MultiReader(strings.NewReader(value)))
			resp, err := f.Client().Do(req)
			if err != nil || resp.Body.Close() != nil || resp.StatusCode != http.StatusOK {
				t.Errorf("got %v, %v", resp, err)
			}
		})
	}
	all.Wait()
	f.want("GET /v1/dogs/k", "", 200, value)
	f.awaitBudget(0, 0)
}

func TestAClientThatLeavesGivesItsBytesBack(t *testing.T) {
	f := serveWith(t, "dogs", 1)
	conn := f.raw("PUT /v1/dogs/k HTTP/1.1\r\nHost: x\r\nContent-Length: 200000\r\n\r\n" + strings.Repeat("v", 100_000))
	f.awaitBudget(200_000, 0)
	f.must(conn.(*net.TCPConn).Close())
	f.awaitBudget(0, 0)
}

func TestTheBudgetIsOverdrawnByOneShareAtMost(t *testing.T) {
	const limit, largest = 100, 150
	b, seed := budget{limit: limit}, testenv.Seed(t)
	var all sync.WaitGroup
	for i := range uint64(16) {
		all.Go(func() {
			rng := rand.New(rand.NewPCG(seed, i))
			for range 300 {
				var s share
				ctx, cancel := context.WithCancel(t.Context())
				if rng.IntN(4) == 0 {
					go cancel()
				}
				for size := rng.Int64N(40) + 1; size <= largest && b.grow(ctx, &s, size) == nil; size *= 3 {
					b.mu.Lock()
					if b.used > limit+largest || s.size != size {
						t.Errorf("%d bytes are in use, and a share of %d has %d", b.used, size, s.size)
					}
					b.mu.Unlock()
				}
				cancel()
				b.set(&s, 0)
			}
		})
	}
	all.Wait()
	if b.used != 0 || b.overdrawn != nil || b.waiting.Len() != 0 {
		t.Errorf("%d bytes are left, and %d waiters", b.used, b.waiting.Len())
	}
}

func TestTheBudgetComesFromTheEnvironment(t *testing.T) {
	for text, want := range map[string]int64{"": 64 << 20, "2048": 2048, "0": 0, "64m": 0} {
		t.Setenv("SHDICT_MAX_BYTES_IN_FLIGHT", text)
		if got, err := maxBytesInFlight(); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q: got %d, %v", text, got, err)
		}
	}
}

func TestLargeReadsWaitBeforeTheyCopy(t *testing.T) {
	const size = 200_000
	for name, mode := range map[string]shm.Option{"exact": shm.Shards(1), "lazy": shm.LazyLRU(), "s3fifo": shm.S3FIFO()} {
		t.Run(name, func(t *testing.T) {
			f := serveWith(t, "dogs", 1, mode)
			value := strings.Repeat("v", size)
			f.want("PUT /v1/dogs/k", value, 200, "STORED")
			f.want("PUT /v1/dogs/small", "8", 200, "STORED")
			f.want("POST /v1/dogs/q?op=rpush", value, 200, "1")
			f.awaitBudget(0, 0)
			finish := f.upload("other", smallBytes+2)
			f.awaitBudget(smallBytes+2, 0)

			var readers []net.Conn
			for i, request := range []string{
				"GET /k", "GET /k?op=get_stale", "GET /k?op=wait", "GET /q?op=lrange", "POST /q?op=lpop", "POST /k?op=get_and_delete",
			} {
				readers = append(readers, f.raw(strings.Replace(request, " ", " /v1/dogs", 1)+" HTTP/1.1\r\nHost: x\r\n\r\n"))
				f.awaitBudget(smallBytes+2, i+1)
			}
			if s := f.stats(); s.Hits+s.Misses != 0 {
				t.Errorf("%d hits and %d misses before there was room", s.Hits, s.Misses)
			}
			f.want("GET /v1/dogs/small", "", 200, "8")
			finish()
			for i, conn := range readers {
				if got := f.receive(conn); strings.Trim(got.body, `[]"`) != value {
					t.Errorf("reader %d got %d %.40q", i, got.status, got.body)
				}
			}
			f.awaitBudget(0, 0)
		})
	}
}
