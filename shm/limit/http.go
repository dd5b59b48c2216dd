package limit

import (
	"errors"
	"net/http"
	"net/netip"
	"strconv"
	"time"

	"github.com/shdict/shdict/dict"
)

// Middleware returns a wrapper for handlers that admits requests by r. An admitted request
// gets the header X-RateLimit-Remaining, and a refused one 429 with Retry-After. If the
// limiter fails the answer is 503, or 400 for a key that is too long.
//
// key names the sender of a request. Where it is nil or returns "", that is the peer's IP
// address, or for IPv6 its /64. Behind a proxy, all clients have the proxy's address.
func (r *Rate) Middleware(key func(*http.Request) string) func(http.Handler) http.Handler {
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			res, err := r.Allow(sender(req, key))
			if !res.OK {
				refuse(w, res.RetryAfter, err)
				return
			}
			w.Header().Set("X-RateLimit-Remaining", strconv.Itoa(res.Remaining))
			next.ServeHTTP(w, req)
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
				refuse(w, time.Second, err)
				return
			}
			defer release()
			next.ServeHTTP(w, req)
		})
	}
}

func refuse(w http.ResponseWriter, wait time.Duration, err error) {
	switch {
	case errors.Is(err, dict.ErrKeyTooLong):
		http.Error(w, "cannot count this request: "+err.Error(), http.StatusBadRequest)
	case err != nil:
		http.Error(w, "cannot count this request: "+err.Error(), http.StatusServiceUnavailable)
	default:
		w.Header().Set("Retry-After", strconv.FormatInt(int64((wait-1)/time.Second)+1, 10))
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
