//go:build linux

package topic_test

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/childtest"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
	"github.com/shdict/shdict/shm/topic"
)

const keep = 20_000

func open(dir ...shm.Option) (*shm.Zone, *topic.Topic) {
	z := must(shm.Open("app", 8<<20, append(dir, shm.AutoShards(), shm.S3FIFO())...))
	return z, must(topic.New(z.Dict, "news", keep))
}

// A child answers "publish NAME COUNT" with "started", and then publishes "NAME 0", "NAME 1"
// and so on. It answers "digest" with a hash of all messages up to "end".
func TestMain(m *testing.M) {
	childtest.Main(m, func() func([]string) string {
		_, news := open()
		s := must(news.Subscribe())
		return func(words []string) string {
			switch words[0] {
			case "publish":
				fmt.Println("started")
				for i := range must(strconv.Atoi(words[2])) {
					check(news.Publish(fmt.Sprint(words[1], " ", i)))
				}
			case "next":
				return fmt.Sprint(s.Next(context.Background()))
			case "digest":
				h := fnv.New64()
				for m := ""; m != "end"; fmt.Fprintln(h, m) {
					m = must(s.Next(context.Background()))
				}
				return fmt.Sprint(h.Sum64())
			}
			return "ok"
		}
	})
}

func start(t *testing.T, dir string) *childtest.Child {
	c := childtest.Start(t, dir)
	c.Ask("ready", "ok")
	return c
}

// patience only ends a hang.
func patience(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// inOrder checks that each publisher's messages come once each, with no gap.
type inOrder map[string]int

func (next inOrder) add(t *testing.T, message string) {
	t.Helper()
	name, n, _ := strings.Cut(message, " ")
	if n != strconv.Itoa(next[name]) {
		t.Fatalf("got %q, want number %d", message, next[name])
	}
	next[name]++
}

func TestAllProcessesGetOneOrderThroughResizes(t *testing.T) {
	dir := testenv.ZoneDir(t)
	z, news := open(shm.Dir(dir))
	defer z.Close()
	s, ctx := must(news.Subscribe()), patience(t)
	subscribers := []*childtest.Child{start(t, dir), start(t, dir)}
	for _, c := range subscribers {
		c.Send("digest")
	}
	for _, name := range []string{"a", "b", "c"} {
		childtest.Start(t, dir).Send("publish " + name + " 3000")
	}
	h, order := fnv.New64(), inOrder{}
	for i := range 9000 {
		if i%2000 == 1 {
			must(shm.Resize("app", []int64{16 << 20, 4 << 20}[i/2000%2], shm.Dir(dir)))
		}
		m := must(s.Next(ctx))
		order.add(t, m)
		fmt.Fprintln(h, m)
	}
	publish(news, "end")
	fmt.Fprintln(h, "end")
	for _, c := range subscribers {
		if got := c.Line(); got != fmt.Sprint(h.Sum64()) {
			t.Error("another process got other messages, or another order")
		}
	}
}

func TestKilledPublishersLeaveNoGap(t *testing.T) {
	dir, rng := testenv.ZoneDir(t), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	z, news := open(shm.Dir(dir))
	defer z.Close()
	s, ctx, order := must(news.Subscribe()), patience(t), inOrder{}
	for round := range testenv.Scale(20) {
		pair := []*childtest.Child{childtest.Start(t, dir), childtest.Start(t, dir)}
		for i, c := range pair {
			c.Ask(fmt.Sprintf("publish %d.%d %d", round, i, keep/2-1), "started")
		}
		for range 1 + rng.IntN(300) {
			order.add(t, must(s.Next(ctx)))
		}
		for _, c := range pair {
			c.Kill()
		}
		// A message of the dead must not turn up after their death.
		late := must(news.Subscribe())
		publish(news, "alive")
		if m := must(late.Next(ctx)); m != "alive" {
			t.Fatalf("a new subscriber got %q", m)
		}
		for m := must(s.Next(ctx)); m != "alive"; m = must(s.Next(ctx)) {
			order.add(t, m)
		}
	}
	if check(z.Check()); entries(z.Dict) > keep+1 {
		t.Errorf("%d entries are left", entries(z.Dict))
	}
}

func TestStoppedAndDeadSubscribersHoldNobodyUp(t *testing.T) {
	dir := testenv.ZoneDir(t)
	z, news := open(shm.Dir(dir))
	defer z.Close()
	stopped, dead := start(t, dir), start(t, dir)
	stopped.Signal(syscall.SIGSTOP)
	dead.Send("next")
	dead.Kill()
	for i := range keep + 7 {
		check(news.Publish(strconv.Itoa(i)))
	}
	stopped.Signal(syscall.SIGCONT)
	stopped.Ask("next", `topic "news": missed messages: at least 7`)
	stopped.Ask("next", "7<nil>")
}

func TestASubscriberFollowsAZoneThatIsCreatedAgain(t *testing.T) {
	dir := testenv.ZoneDir(t)
	z, news := open(shm.Dir(dir))
	defer z.Close()
	s, ctx, ended := must(news.Subscribe()), patience(t), make(chan error)
	go func() {
		_, err := s.Next(ctx)
		ended <- err
	}()
	check(shm.Remove("app", shm.Dir(dir)))
	if err := <-ended; !errors.Is(err, dict.ErrRemoved) {
		t.Fatalf("got %v", err)
	}
	c := start(t, dir)
	c.Ask("publish a 1", "started")
	if _, err := s.Next(ctx); !errors.Is(err, topic.ErrMissed) {
		t.Fatalf("got %v", err)
	}
	if m := must(s.Next(ctx)); m != "a 0" {
		t.Errorf("got %q", m)
	}
}
