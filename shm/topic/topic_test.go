package topic_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/dump"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm/topic"
)

func must[T any](v T, err error) T {
	check(err)
	return v
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func newDict(size int64) *dict.Dict { return must(dict.New(dict.Config{Size: size})) }

// bubble runs a test in which a wait that nothing ends takes no time.
func bubble(t *testing.T, test func(t *testing.T, d *dict.Dict)) {
	synctest.Test(t, func(t *testing.T) {
		d := newDict(1 << 20)
		test(t, d)
		check(d.Check())
	})
}

func publish(to *topic.Topic, messages string) {
	for m := range strings.FieldsSeq(messages) {
		check(to.Publish(m))
	}
}

// drain returns what a subscriber gets until it has to wait, with "!" for ErrMissed.
func drain(s *topic.Subscription) (got []string) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Hour)
	defer cancel()
	for {
		m, err := s.Next(ctx)
		if errors.Is(err, topic.ErrMissed) {
			m = "!"
		} else if errors.Is(err, context.DeadlineExceeded) {
			return got
		} else {
			check(err)
		}
		got = append(got, m)
	}
}

func wantNext(t *testing.T, s *topic.Subscription, want string) {
	t.Helper()
	if got := strings.Join(drain(s), " "); got != want {
		t.Errorf("got %.200q, want %.200q", got, want)
	}
}

func entries(d *dict.Dict) int { return int(must(d.Stats()).PinnedEntries) }

func TestASubscriberStartsFromNow(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		news, other := must(topic.New(d, "news", 5)), must(topic.New(d, "news:1", 5))
		early := must(news.Subscribe())
		publish(news, "a a")
		late := must(news.Subscribe())
		publish(other, "x")
		publish(news, "b")
		wantNext(t, early, "a a b")
		wantNext(t, late, "b")
	})
}

func TestAMessageIsAnyBytes(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		news := must(topic.New(d, "news", 5))
		s, messages := must(news.Subscribe()), []string{"", "\x00\xff\n", strings.Repeat("long", 25_000), ""}
		for _, m := range messages {
			check(news.Publish(m))
		}
		if got := drain(s); !slices.Equal(got, messages) {
			t.Errorf("got %.20q", got)
		}
	})
}

func TestExactlyTheLatestKeepAreKept(t *testing.T) {
	for keep := 1; keep <= 4; keep++ {
		for before := range 2 * keep {
			for behind := range 3 * keep {
				bubble(t, func(t *testing.T, d *dict.Dict) {
					news := must(topic.New(d, "news", keep))
					publish(news, strings.Repeat("old ", before))
					s := must(news.Subscribe())
					var want []string
					for i := range behind {
						want = append(want, strconv.Itoa(i))
						publish(news, want[i])
					}
					if behind > keep {
						want = append([]string{"!"}, want[behind-keep:]...)
					}
					if wantNext(t, s, strings.Join(want, " ")); entries(d) > keep+1 {
						t.Errorf("keep %d takes %d entries", keep, entries(d))
					}
				})
			}
		}
	}
}

func TestWhatIsLostAfterErrMissedIsReportedAgain(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		news := must(topic.New(d, "news", 3))
		s := must(news.Subscribe())
		miss := func(want string) {
			t.Helper()
			if _, err := s.Next(t.Context()); !errors.Is(err, topic.ErrMissed) || err.Error() != want {
				t.Fatalf("got %v, want %s", err, want)
			}
		}
		publish(news, "a b c d e")
		miss(`topic "news": missed messages: at least 2`)
		publish(news, "f g") // these push out only what came before the error
		wantNext(t, s, "d e f g")

		publish(news, "h i j k")
		miss(`topic "news": missed messages: at least 1`)
		publish(news, "l m n o p")
		wantNext(t, s, "k ! n o p")
	})
}

func TestPublishersNeedNotAgreeOnKeep(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
		small, large := must(topic.New(d, "news", 4)), must(topic.New(d, "news", 30))
		s := must(small.Subscribe())
		for round := range 500 {
			var want []string
			for i := range rng.IntN(5) {
				want = append(want, fmt.Sprint(round, ".", i))
				publish([]*topic.Topic{small, large, large, large, large, large}[rng.IntN(6)], want[i])
			}
			wantNext(t, s, strings.Join(want, " "))
		}
		publish(large, strings.Repeat("x ", 60))
		wantNext(t, s, "!"+strings.Repeat(" x", 30))
		if publish(small, strings.Repeat("y ", 5)); entries(d) != 5 {
			t.Errorf("a keep of 4 has left %d entries", entries(d))
		}
	})
}

func TestFlushAllWakesSubscribers(t *testing.T) {
	for _, before := range []string{"", "a", "a b c d"} {
		bubble(t, func(t *testing.T, d *dict.Dict) {
			news := must(topic.New(d, "news", 3))
			publish(news, before)
			waiting, idle := must(news.Subscribe()), must(news.Subscribe())
			var done sync.WaitGroup
			done.Go(func() { wantNext(t, waiting, "lost ! x y") })
			publish(news, "lost")
			synctest.Wait()
			check(d.FlushAll())
			synctest.Wait()
			publish(news, "x y")
			done.Wait()
			wantNext(t, idle, "! x y")
		})
	}
}

func TestADumpThatSetsTheTopicBackMisleadsNobody(t *testing.T) {
	for after, want := range map[string]string{"": "!", "x": "!", "x y": "!", "x y z": "! z"} {
		bubble(t, func(t *testing.T, d *dict.Dict) {
			news := must(topic.New(d, "news", 10))
			s := must(news.Subscribe())
			var saved bytes.Buffer
			publish(news, "a b")
			must(dump.Write(&saved, d))
			publish(news, "c d")
			wantNext(t, s, "a b c d")
			must(dump.Read(&saved, d))
			publish(news, after) // x and y get the numbers of c and d
			wantNext(t, s, want)
			publish(news, "e")
			wantNext(t, s, "e")
		})
	}
}

func TestAHoleIsReportedAndPassed(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		news := must(topic.New(d, "news", 10))
		s := must(news.Subscribe())
		publish(news, "a b c d e")
		check(errors.Join(d.Delete("topic:news:2"), d.Delete("topic:news:3")))
		wantNext(t, s, "a ! d e")
	})
}

func TestACacheEvictsNoMessage(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		flood := func() {
			for i := range 3000 {
				must(d.Set(strconv.Itoa(i), dict.Bytes(make([]byte, 1000))))
			}
		}
		news := must(topic.New(d, "news", 3))
		s := must(news.Subscribe())
		flood()
		publish(news, "a b c")
		flood()
		wantNext(t, s, "a b c")
	})
}

func TestAPublishThatFindsNoRoomLosesNothing(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		news := must(topic.New(d, "news", 3))
		s := must(news.Subscribe())
		publish(news, "a b c")
		if err := news.Publish(strings.Repeat("x", 2<<20)); !errors.Is(err, dict.ErrNoMemory) {
			t.Errorf("got %v", err)
		}
		wantNext(t, s, "a b c")
		publish(news, "d")
		wantNext(t, s, "d")
	})
}

func TestAMessageThatFitsOnlyOnceDoesNotBlockTheTopic(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		news, large := must(topic.New(d, "news", 3)), strings.Repeat("x", 600_000)
		prompt, slow := must(news.Subscribe()), must(news.Subscribe())
		publish(news, "a "+large)
		wantNext(t, prompt, "a "+large)
		publish(news, "b")
		wantNext(t, prompt, "b")
		wantNext(t, slow, "a ! b")
	})
}

func TestAKeepThatIsTooLargeFailsUntilItIsLowered(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		news, message, sent := must(topic.New(d, "news", 10_000)), strings.Repeat("x", 1000), 0
		s := must(news.Subscribe())
		for ; sent < 10_000 && news.Publish(message) == nil; sent++ {
		}
		if err := news.Publish(message); !errors.Is(err, dict.ErrNoMemory) {
			t.Errorf("got %v", err)
		}
		wantNext(t, s, strings.TrimSpace(strings.Repeat(message+" ", sent)))
		if publish(must(topic.New(d, "news", 5)), strings.Repeat(message+" ", 6)); entries(d) != 6 {
			t.Errorf("a keep of 5 has left %d entries", entries(d))
		}
	})
}

func TestNextEndsWithItsContextOrTheZone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDict(1 << 20)
		news := must(topic.New(d, "news", 3))
		s := must(news.Subscribe())
		publish(news, "a")
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err := s.Next(ended); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
		wantNext(t, s, "a")
		time.AfterFunc(time.Second, func() { d.Close() })
		if _, err := s.Next(t.Context()); !errors.Is(err, dict.ErrClosed) {
			t.Errorf("got %v", err)
		}
	})
}

func TestBadInputIsRefused(t *testing.T) {
	d := newDict(1 << 20)
	must(d.Set("topic:later:head", dict.String("top2"+strings.Repeat("\x00", 40))))
	later := must(topic.New(d, "later", 1))
	failure := func(_ any, err error) error { return err }
	for want, err := range map[string]error{
		"keep is 0":          failure(topic.New(d, "news", 0)),
		"keep is 1073741825": failure(topic.New(d, "news", 1<<30+1)),
		"the name":           failure(topic.New(d, "", 1)),
		"is nil":             failure(topic.New(nil, "news", 1)),
		"a later release":    later.Publish("a"),
		"something else":     failure(later.Subscribe()),
	} {
		if !errors.Is(err, dict.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// These bytes are the stored format, which every later release has to read.
func TestTheStoredFormat(t *testing.T) {
	bubble(t, func(t *testing.T, d *dict.Dict) {
		store := func(key, slot, seq, id, prev, message string) {
			must(d.Set("topic:news:"+key, dict.String("top1"+slot+"\x00\x00\x00"+"epoch..."+seq+"\x00\x00\x00\x00\x00\x00\x00"+id+prev+message)))
		}
		news := must(topic.New(d, "news", 3))
		store("head", "\x02", "\x05", "id.5", "id.4", "e")
		s := must(news.Subscribe())
		store("3", "\x03", "\x06", "id.6", "id.5", "f")
		store("head", "\x01", "\x07", "id.7", "id.6", "g")
		publish(news, "h")
		wantNext(t, s, "f g h")
	})
}
