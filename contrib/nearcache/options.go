package nearcache

import (
	"cmp"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	defaultMaxStaleness = time.Second
	minMaxStaleness     = 20 * time.Millisecond
	defaultTimeout      = time.Second
	maxTimeout          = 10 * 366 * 24 * time.Hour // so that its sum with a time does not overflow
)

// Options configures a Cache. Only URL is required.
//
// Caches on one zone share their entries and their tracker if they have the same
// server, database, user, Prefixes and MaxStaleness.
type Options struct {
	// URL is redis://[user:password@]host[:port][/db], the same with rediss:// for
	// TLS, or unix://[user:password@]/path[?db=N]. A cluster is recognised, and
	// ?addr=host:port, which may be repeated, names more of its nodes.
	URL string

	// TLS has the CAs to trust and the client's certificate. If it is set, connections use
	// TLS with redis:// too. ServerName defaults to the URL's host, for all nodes.
	TLS *tls.Config

	// Prefixes chooses the keys that are kept in the zone; none means all. Other keys
	// are read from Redis each time. Redis tells every host of every write under these
	// prefixes, so leave out what is written often and read seldom. "user:*" means
	// "user:", and a * anywhere else is an error.
	Prefixes []string

	// MaxStaleness bounds how long a read may go on returning a value after Redis has
	// changed it, when the tracker is stopped or its connection is silently dead.
	// The default is 1 s and the minimum 20 ms. Make it several round trips long.
	MaxStaleness time.Duration

	// StaleIfError extends MaxStaleness by so much for reads that would otherwise fail
	// with ErrUnavailable. If it is set, New succeeds without Redis too.
	StaleIfError time.Duration

	// Timeout bounds each request to Redis, and the wait for one that another caller makes.
	// It does not bound a loader. The default is 1 s.
	Timeout time.Duration

	// OnError gets the errors that no call returns: why tracking broke off, so that reads go
	// to Redis, and why Load could not use Redis. It gets one at a time, and must not block
	// or call the Cache's Load or Close.
	OnError func(error)
}

// withDefaults checks o and fills it in.
func (o Options) withDefaults() (Options, error) {
	o.MaxStaleness = cmp.Or(o.MaxStaleness, defaultMaxStaleness)
	if o.MaxStaleness < minMaxStaleness {
		return o, invalidf("MaxStaleness is %v, and has to be at least %v", o.MaxStaleness, minMaxStaleness)
	}
	if o.StaleIfError < 0 {
		return o, invalidf("StaleIfError is negative: %v", o.StaleIfError)
	}
	if o.OnError == nil {
		o.OnError = func(error) {}
	}
	o.Prefixes = slices.Clone(o.Prefixes)
	for i, p := range o.Prefixes {
		if o.Prefixes[i] = strings.TrimRight(p, "*"); strings.Contains(o.Prefixes[i], "*") {
			return o, invalidf("Prefixes has the pattern %.100q, but Redis tracks keys only by how they begin", p)
		}
	}
	o.Prefixes = disjoint(o.Prefixes)
	return o, nil
}

// disjoint sorts prefixes and drops those that another covers, since Redis refuses an
// overlap. All keys are the one prefix "".
func disjoint(prefixes []string) []string {
	if len(prefixes) == 0 {
		return []string{""}
	}
	var kept []string
	for _, p := range slices.Sorted(slices.Values(prefixes)) {
		if kept == nil || !strings.HasPrefix(p, kept[len(kept)-1]) {
			kept = append(kept, p)
		}
	}
	return kept
}

// namespace returns the start of the zone's keys for one configuration, so that those
// which differ never read each other's records.
func namespace(kind string, settings ...string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", settings))
	return kind + ":" + base64.RawURLEncoding.EncodeToString(sum[:6])
}
