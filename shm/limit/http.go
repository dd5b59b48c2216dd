package limit

import (
	"errors"
	"net/http"
	"net/netip"
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
)

// Middleware returns a wrapper for handlers that admits requests by r. A refused request
// gets 429 with Retry-After. If the limiter fails the answer is 503, or 400 for a key that is
// too long. If another middleware of this package refuses the request further in, r gives
// its token back.
//
// A reply has the headers X-RateLimit-Limit, which is the burst, and X-RateLimit-Reset, the
// seconds until the bucket is full. If it is admitted it also has X-RateLimit-Remaining.
//
// key names the sender of a request. Where it is nil or returns "", that is the peer's IP
// address, or for IPv6 its /64. Behind a proxy, all clients have the proxy's address.
func (r *Rate) Middleware(key func(*http.Request) string) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			who, h := sender(req, key), w.Header()
			res, err := r.Allow(who)
			if !res.OK {
				refuse(w, res, err)
				return
			}
			describe(h, res)
			h.Set(remainingHeader, strconv.Itoa(res.Remaining))
			next.ServeHTTP(w, req)
			if _, refused := h[refusedMark]; refused {
				_ = r.Adjust(who, -1) // at worst it comes back with time
			}
		})
	}
}

// Middleware returns a wrapper for handlers that holds a slot while the handler runs. It
// takes key and refuses as [Rate.Middleware] does, with a Retry-After of one second.
func (c *Concurrency) Middleware(key func(*http.Request) string) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			release, ok, err := c.Acquire(sender(req, key))
			if !ok {
				refuse(w, Result{RetryAfter: time.Second}, err)
				return
			}
			defer release()
			next.ServeHTTP(w, req)
		})
	}
}

const (
	limitHeader     = "X-Ratelimit-Limit"
	remainingHeader = "X-Ratelimit-Remaining"
	resetHeader     = "X-Ratelimit-Reset"
	// refusedMark tells the outer middleware of a refusal. It is a header without a value,
	// which is not sent. Unlike a context value, it costs an admitted request nothing.
	refusedMark = "X-Ratelimit-Refused"
)

func describe(h http.Header, res Result) {
	h.Set(limitHeader, strconv.Itoa(res.Limit))
	h.Set(resetHeader, seconds(res.ResetAfter))
}

func seconds(d time.Duration) string {
	return strconv.FormatInt(int64((d+time.Second-1)/time.Second), 10)
}

func refuse(w http.ResponseWriter, res Result, err error) {
	h := w.Header()
	h[refusedMark] = nil
	for _, outer := range []string{limitHeader, remainingHeader, resetHeader} {
		h.Del(outer)
	}
	if res.Limit != 0 {
		describe(h, res)
	}
	switch {
	case errors.Is(err, dict.ErrKeyTooLong):
		http.Error(w, "cannot count this request: "+err.Error(), http.StatusBadRequest)
	case err != nil:
		http.Error(w, "cannot count this request: "+err.Error(), http.StatusServiceUnavailable)
	default:
		h.Set("Retry-After", seconds(res.RetryAfter))
		http.Error(w, "too many requests", http.StatusTooManyRequests)
	}
}

func sender(r *http.Request, key func(*http.Request) string) string {
	if key != nil {
		if k := key(r); k != "" {
			return k
		}
	}
	return peer(r.RemoteAddr)
}

// peer names a remote address, which a proxy's middleware may have left without its port.
// Peers on a Unix socket count as one.
func peer(remote string) string {
	withPort, err := netip.ParseAddrPort(remote)
	addr := withPort.Addr()
	if err != nil {
		if addr, err = netip.ParseAddr(remote); err != nil {
			return "local"
		}
	}
	if addr = addr.Unmap(); addr.Is6() { // one subscriber has a whole /64
		return netip.PrefixFrom(addr, 64).Masked().String()
	}
	return addr.String()
}
