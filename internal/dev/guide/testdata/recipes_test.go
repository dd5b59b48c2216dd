package guide

import (
	"context"
	"net"
	"reflect"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	logpb "google.golang.org/grpc/binarylog/grpc_binarylog_v1"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/cache"
	"github.com/shdict/shdict/shm/limit"
)

func sure[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newDict() *dict.Dict { return sure(dict.New(dict.Config{Size: 1 << 20})) }

// through returns v as it comes out of a cache, whose default codec has to refuse a field.
func through[V any](t *testing.T, field string, codec cache.Codec[V], v V) V {
	if _, err := cache.New(newDict(), "a", cache.Options[V]{}); err == nil || !strings.Contains(err.Error(), field) {
		t.Errorf("without a codec: %v", err)
	}
	c := sure(cache.New(newDict(), "a", cache.Options[V]{Codec: codec}))
	sure(0, c.Set("k", v))
	return sure(c.Get("k"))
}

func TestCodecs(t *testing.T) {
	oneof := &logpb.GrpcLogEntry{CallId: 8, Payload: &logpb.GrpcLogEntry_Message{Message: &logpb.Message{Length: 3}}}
	if got := through(t, ".Payload", protoCodec[*logpb.GrpcLogEntry]{}, oneof); !proto.Equal(got, oneof) {
		t.Errorf("got %v", got)
	}
	type grid struct {
		Cells map[struct{ X, Y int }]string
		At    time.Time
	}
	g := grid{map[struct{ X, Y int }]string{{1, 2}: "Jim"}, time.Date(2000, 1, 2, 3, 4, 5, 6, time.UTC)}
	if got := through(t, ".Cells", cborCodec[grid]{}, g); !reflect.DeepEqual(got, g) {
		t.Errorf("got %v", got)
	}
}

func TestLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDict()
		rates := sure(newRates(d, map[string]int{"free": 100, "pro": 1000}))
		ok := sure(charged(rates["free"], "jim", 10, func() int { return 150 }))
		if again := sure(charged(rates["free"], "jim", 1, nil)); !ok || again || sure(rates["pro"].AllowN("jim", 0)).Remaining != 850 {
			t.Errorf("admitted: %v, then %v", ok, again)
		}

		failures, checks := sure(limit.NewRate(d, "logins", 3, time.Hour, 3)), 0
		for _, right := range []bool{false, false, true, false, false, false, true} {
			if ok := sure(checkLogin(failures, "jim", func() bool { checks++; return right })); ok != (checks == 3) {
				t.Errorf("after %d checks: %v", checks, ok)
			}
		}
		if checks != 6 {
			t.Errorf("%d passwords were checked", checks)
		}

		var wg sync.WaitGroup
		rate, slots, start := sure(limit.NewRate(d, "out", 1, time.Second, 1)), sure(limit.NewConcurrency(d, "out", 2)), time.Now()
		for range 4 {
			wg.Go(func() { sure(0, paced(t.Context(), rate, slots, func() error { time.Sleep(time.Minute); return nil })) })
		}
		if wg.Wait(); time.Since(start) != 2*time.Minute+time.Second {
			t.Errorf("the calls took %v", time.Since(start))
		}
	})
}

func TestTheInterceptor(t *testing.T) {
	rate := sure(limit.NewRate(newDict(), "grpc", 1, time.Hour, 1))
	server := grpc.NewServer(grpc.UnaryInterceptor(limitCalls(rate, func(context.Context) string { return "jim" })))
	healthpb.RegisterHealthServer(server, health.NewServer())
	l := sure(net.Listen("tcp", "127.0.0.1:0"))
	go server.Serve(l)
	defer server.Stop()
	conn := sure(grpc.NewClient("passthrough:///"+l.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy()))
	defer conn.Close()
	for _, want := range []codes.Code{codes.OK, codes.ResourceExhausted} {
		if _, err := healthpb.NewHealthClient(conn).Check(t.Context(), &healthpb.HealthCheckRequest{}); status.Code(err) != want {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
