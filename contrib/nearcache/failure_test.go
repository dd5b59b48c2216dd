//go:build linux

package nearcache_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func TestWithRedisDownCallsFailAndThenRecover(t *testing.T) {
	s, h, c := steady(t)
	seed(s, c, "k", "old")
	s.kill()
	testenv.Eventually(t, "reads fail", func() bool { return read(c, "k") != "old" })
	_, err := c.Get(t.Context(), "k")
	wantError(t, err, nearcache.ErrUnavailable, s.proxy.addr)
	wantError(t, c.Set(t.Context(), "k", "v", 0), nearcache.ErrUnavailable, s.proxy.addr)
	wantError(t, c.Delete(t.Context(), "k"), nearcache.ErrUnavailable, s.proxy.addr)
	_, err = nearcache.New(t.Context(), h.zone.Dict, nearcache.Options{URL: "redis://" + s.addr})
	wantError(t, err, nearcache.ErrUnavailable, "connection refused")

	s.start()
	awaitCached(s, getter(c, "k"), absent)
}

func TestWithRedisSilentCallsSoonFailAtOnce(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	var c *nearcache.Cache
	h := newHost(t)
	testenv.Eventually(t, "New keeps the short timeout", func() bool {
		c, _ = nearcache.New(t.Context(), h.zone.Dict, nearcache.Options{URL: s.url(), MaxStaleness: bound, Timeout: 100 * time.Millisecond})
		return c != nil
	})
	defer c.Close()
	s.proxy.hold(all)
	testenv.Eventually(t, "requests are no longer sent", func() bool {
		_, err := c.Get(t.Context(), "k")
		if !errors.Is(err, nearcache.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v, want ErrUnavailable alone", err)
		}
		return strings.Contains(err.Error(), "request not sent")
	})
	s.proxy.release()
	awaitCached(s, getter(c, "k"), absent)
}

func TestTheCallersContextEndsAWait(t *testing.T) {
	t.Parallel()
	s := newServer(t)
	h := newHost(t)
	c := h.open(nearcache.Options{URL: s.url(), MaxStaleness: long, Timeout: long})
	s.proxy.hold(commands)
	defer s.proxy.release()
	for name, call := range map[string]func(context.Context) error{
		"Get": func(ctx context.Context) error { _, err := c.Get(ctx, "k"); return err },
		"Set": func(ctx context.Context) error { return c.Set(ctx, "k", "v", 0) },
		"New": func(ctx context.Context) error {
			_, err := nearcache.New(ctx, h.zone.Dict, nearcache.Options{URL: s.url(), Timeout: long})
			return err
		},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		if err := call(ctx); !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nearcache.ErrUnavailable) {
			t.Errorf("%s: %v", name, err)
		}
		cancel()
	}
}

func TestStaleIfErrorServesWhatWasValidWhenRedisWent(t *testing.T) {
	t.Parallel()
	s, h, failures := newServer(t), newHost(t), make(chan error, 1000)
	o := nearcache.Options{URL: "redis://" + s.addr, MaxStaleness: long, StaleIfError: 1<<63 - 1, OnError: func(err error) { failures <- err }}
	c := h.open(o)
	seed(s, c, "flushed", "v")
	s.do("FLUSHALL")
	seed(s, c, "changed", "v")
	s.do("SET", "changed", "w")
	seed(s, c, "k", "old")
	want(t, read(c, "missing"), absent)
	s.kill()
	wantError(t, <-failures, nearcache.ErrUnavailable, "")

	late := h.open(o) // starts without Redis
	wantError(t, late.Set(t.Context(), "k", "refused", 0), nearcache.ErrUnavailable, "connection refused")
	for _, c := range []*nearcache.Cache{c, late} {
		want(t, read(c, "k"), "old")
		want(t, read(c, "missing"), absent)
		for _, key := range []string{"flushed", "changed", "never read"} {
			_, err := c.Get(t.Context(), key)
			wantError(t, err, nearcache.ErrUnavailable, "")
		}
	}
	s.start()
	awaitCached(s, getter(late, "k"), absent)
}

func TestStaleIfErrorEndsAndNeverGoesBack(t *testing.T) {
	t.Parallel()
	const extra = 300 * time.Millisecond
	s := newServer(t)
	c := newHost(t).open(nearcache.Options{URL: s.url(), MaxStaleness: bound, StaleIfError: extra})
	seed(s, c, "k", "old")
	seed(s, c, "unchanged", "v")
	s.proxy.hold(tracking)
	held := clock()
	changeAndWatch(s, "k", getter(c, "k"))
	s.kill()
	if got := read(c, "k"); got == "old" {
		t.Error("a read went back to the old value")
	}
	testenv.Eventually(t, "the old value is no longer served", func() bool {
		start, got := clock(), read(c, "unchanged")
		if got == "v" && start-held > bound+extra {
			t.Fatalf("served %v after the last renewal", start-held)
		}
		return got != "v"
	})
}

func TestRedisRefusalsAreNotOutages(t *testing.T) {
	s, h, c := steady(t)
	s.do("LPUSH", "list", "x")
	_, err := c.Get(t.Context(), "list")
	if wantError(t, err, nil, "WRONGTYPE"); errors.Is(err, nearcache.ErrUnavailable) {
		t.Errorf("%v counts as an outage", err)
	}

	// The first user has only what docs/redis.md says that the cache needs.
	s.do("ACL", "SETUSER", "app", "on", ">secret", "~*", "+get", "+pttl", "+set", "+del", "+ping", "+client|tracking")
	s.do("ACL", "SETUSER", "untracked", "on", ">secret", "~*", "+@all", "-client|tracking")
	seed(s, h.open(nearcache.Options{URL: "redis://app:secret@" + s.addr}), "k", "v")
	for user, text := range map[string]string{"app:wrong-secret": "WRONGPASS", "untracked:secret": "client|tracking"} {
		_, err := nearcache.New(t.Context(), h.zone.Dict, nearcache.Options{URL: "redis://" + user + "@" + s.addr, StaleIfError: long, Timeout: patient})
		if wantError(t, err, nil, text); err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("%v shows the password", err)
		}
	}
}

func TestUnixSocketsAndTLS(t *testing.T) {
	t.Parallel()
	dir, tlsAddr := testenv.ZoneDir(t), reservedAddr(t)
	socket, pemFile := filepath.Join(dir, "redis.sock"), filepath.Join(dir, "redis.pem")
	public, private, err := ed25519.GenerateKey(nil)
	check(err)
	template := &x509.Certificate{NotAfter: time.Now().Add(long)}
	check(os.WriteFile(pemFile, append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, public, private))}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})...), 0o600))
	s := newServer(t, "--unixsocket", socket, "--tls-port", port(tlsAddr), "--tls-cert-file", pemFile, "--tls-key-file", pemFile, "--tls-auth-clients", "no")
	h := newHost(t)
	for _, url := range []string{"unix://" + socket, "rediss://" + tlsAddr + "?skip_verify=true"} {
		c := h.open(nearcache.Options{URL: url, MaxStaleness: long})
		seed(s, c, "k", "first")
		seed(s, c, "k", url)
	}
	_, err = nearcache.New(t.Context(), h.zone.Dict, nearcache.Options{URL: "rediss://" + tlsAddr, Timeout: patient})
	wantError(t, err, nil, "certificate")
}

func TestBadOptionsAreRefused(t *testing.T) {
	s, h, c := steady(t)
	for text, o := range map[string]nearcache.Options{
		"has to begin with":   {URL: s.dir},
		"redis://, rediss://": {URL: "http://" + s.addr},
		"malformed":           {URL: "redis://u:secret%@" + s.addr},
		"absolute path":       {URL: "unix://"},
		"no number":           {URL: s.url() + "/secret"},
		`"master_set"`:        {URL: s.url() + "?master_set=m"},
		"MaxStaleness is -1s": {URL: s.url(), MaxStaleness: -time.Second},
		"at least 20ms":       {URL: s.url(), MaxStaleness: 5},
		"StaleIfError":        {URL: s.url(), StaleIfError: -1},
		"Timeout":             {URL: s.url(), Timeout: -1},
	} {
		_, err := nearcache.New(t.Context(), h.zone.Dict, o)
		if wantError(t, err, dict.ErrInvalid, text); err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("%v shows the password", err)
		}
	}
	_, err := nearcache.New(t.Context(), nil, nearcache.Options{URL: s.url()})
	wantError(t, err, dict.ErrInvalid, "nil")
	wantError(t, c.Set(t.Context(), "k", "v", -1), dict.ErrInvalid, "TTL")
}

func TestCloseLeavesNoConnectionAndTheZoneOpen(t *testing.T) {
	s, h, c := steady(t)
	seed(s, c, "k", "v")
	check(c.Close())
	testenv.Eventually(t, "only the test is connected", func() bool { return strings.Count(s.do("CLIENT", "LIST"), "\n") == 1 })
	_, err := c.Get(t.Context(), "k")
	for _, err := range []error{err, c.Set(t.Context(), "k", "v", 0), c.Delete(t.Context(), "k"), c.Close()} {
		wantError(t, err, dict.ErrClosed, "")
	}
	c = h.open(nearcache.Options{URL: s.url()})
	h.close()
	_, err = c.Get(t.Context(), "k")
	wantError(t, err, dict.ErrClosed, "")
	_, err = nearcache.New(t.Context(), h.zone.Dict, nearcache.Options{URL: s.url()})
	wantError(t, err, dict.ErrClosed, "")
}
