package shmfiber

import (
	"cmp"
	"encoding/binary"
	"errors"
	"strconv"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/limiter"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/keyspace"
)

// NewLimiter returns a value for LimiterMiddleware in Fiber's limiter.Config. It admits
// exactly Max requests of a key in each window, over all processes that give the same
// name. As with limiter.FixedWindow, a window starts at a key's first request.
//
// It keeps to the rest of the Config, but ignores Storage. A refused request does not
// count. If the zone cannot count a request, the handler's error matches both the cause
// and fiber.ErrServiceUnavailable.
func NewLimiter(d *dict.Dict, name string) (limiter.Handler, error) {
	prefix, err := keyspace.New(d, "fiber-limit", name)
	if err != nil {
		return nil, err
	}
	return &fixedWindow{d, prefix}, nil
}

type fixedWindow struct {
	d      *dict.Dict
	prefix keyspace.Prefix
}

// A window is a key's entry, as two little-endian words. The entry expires at its end.
type window struct {
	end   time.Time // by the zone's clock; stored as nanoseconds since 1970
	count int
}

const maxWindow = 100 * 365 * 24 * time.Hour

// New implements limiter.Handler. limiter.New has filled in the defaults of cfg.
func (l *fixedWindow) New(cfg *limiter.Config) fiber.Handler {
	return func(c fiber.Ctx) error {
		if cfg.Next != nil && cfg.Next(c) {
			return c.Next()
		}
		most := cfg.MaxFunc(c)
		if most == 0 {
			return c.Next()
		}
		length := min(cmp.Or(max(cfg.ExpirationFunc(c), 0), cfg.Expiration), maxWindow)
		// To Fiber the empty key is one like any other.
		key, err := l.prefix.Key(cmp.Or(cfg.KeyGenerator(c), "\x00"))
		if err != nil {
			return errors.Join(fiber.ErrBadRequest, err)
		}
		w, admitted, err := l.update(key, length, func(w window) (int, bool) { return w.count + 1, w.count < most })
		if err != nil {
			return errors.Join(fiber.ErrServiceUnavailable, err)
		} else if !admitted {
			if !cfg.DisableHeaders {
				c.Set(fiber.HeaderRetryAfter, l.secondsUntil(w.end))
			}
			return cfg.LimitReached(c)
		}

		err = c.Next()
		if bad := failed(c, err); bad && cfg.SkipFailedRequests || !bad && cfg.SkipSuccessfulRequests {
			// If this fails the request stays counted, which is no reason to spoil its reply.
			if after, ok, _ := l.update(key, length, func(now window) (int, bool) { return now.count - 1, now.end.Equal(w.end) }); ok {
				w = after
			}
		}
		if !cfg.DisableHeaders && !c.IsAbandoned() {
			c.Set("X-RateLimit-Limit", strconv.Itoa(most))
			c.Set("X-RateLimit-Remaining", strconv.Itoa(max(most-w.count, 0)))
			c.Set("X-RateLimit-Reset", l.secondsUntil(w.end))
		}
		return err
	}
}

// update gives the current window of key the count that next returns, unless that reports
// false. A key without a window gets an empty one of this length.
func (l *fixedWindow) update(key string, length time.Duration, next func(window) (count int, ok bool)) (window, bool, error) {
	var before, after [16]byte
	for {
		old, err := l.d.GetInto(key, before[:])
		if err != nil && !errors.Is(err, dict.ErrNotFound) {
			return window{}, false, err
		}
		now, w := l.d.Now(), window{}
		if b := old.Bytes(); len(b) == len(before) {
			w = window{time.Unix(0, int64(binary.LittleEndian.Uint64(b))), int(binary.LittleEndian.Uint64(b[8:]))}
		}
		if !now.Before(w.end) {
			w = window{end: now.Add(length)}
		}
		count, ok := next(w)
		if !ok {
			return w, false, nil
		}
		w.count = count
		binary.LittleEndian.PutUint64(after[:], uint64(w.end.UnixNano()))
		binary.LittleEndian.PutUint64(after[8:], uint64(count))
		if ok, err := l.d.CompareAndSwap(key, old.Value, dict.Bytes(after[:]), dict.TTL(w.end.Sub(now)), dict.Pinned()); ok || err != nil {
			return w, ok, err
		}
	}
}

// secondsUntil rounds up, so that a client that waits for so long is admitted.
func (l *fixedWindow) secondsUntil(t time.Time) string {
	return strconv.FormatInt(int64((max(t.Sub(l.d.Now()), 0)+time.Second-1)/time.Second), 10)
}

// failed reports whether a request ends with a status of 400 or more, or has timed out.
func failed(c fiber.Ctx, err error) bool {
	if status, ok := errors.AsType[*fiber.Error](err); ok && status != nil {
		return status.Code >= fiber.StatusBadRequest
	}
	return err != nil || c.IsAbandoned() || c.Response().StatusCode() >= fiber.StatusBadRequest
}
