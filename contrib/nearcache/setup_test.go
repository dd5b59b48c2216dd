//go:build linux

package nearcache_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/shdict/shdict/contrib/nearcache"
	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// wantBadSetUp checks that neither a cache nor a limiter takes a set-up for an outage.
func wantBadSetUp(h *host, url string, config *tls.Config, text string) {
	h.t.Helper()
	_, err := nearcache.New(h.t.Context(), h.zone.Dict, nearcache.Options{URL: url, TLS: config, StaleIfError: long, Timeout: patient})
	_, limiterErr := h.limiter(nearcache.LimiterOptions{URL: url, TLS: config, Limit: 1, Per: long}).Allow(h.t.Context(), "k")
	for _, err := range []error{err, limiterErr} {
		if wantError(h.t, err, nil, text); errors.Is(err, nearcache.ErrUnavailable) || err != nil && strings.Contains(err.Error(), "secret") {
			h.t.Errorf("%v counts as an outage, or shows the password", err)
		}
	}
}

// newCertificate returns a file with a self-signed certificate and its key, and a
// configuration that both trusts and presents it.
func newCertificate(t *testing.T) (string, *tls.Config) {
	public, private, err := ed25519.GenerateKey(nil)
	check(err)
	template := &x509.Certificate{NotAfter: time.Now().Add(long), IPAddresses: []net.IP{{127, 0, 0, 1}}, IsCA: true, BasicConstraintsValid: true}
	template.Subject.CommonName = rand.Text()
	text := append(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: must(x509.CreateCertificate(rand.Reader, template, template, public, private))}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})...)
	file := filepath.Join(t.TempDir(), "redis.pem")
	check(os.WriteFile(file, text, 0o600))
	config := &tls.Config{RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{must(tls.X509KeyPair(text, text))}}
	config.RootCAs.AppendCertsFromPEM(text)
	return file, config
}

func tlsArgs(addr, file string) []string {
	return []string{"--tls-port", port(addr), "--tls-cert-file", file, "--tls-key-file", file, "--tls-ca-cert-file", file}
}

func TestUnixSocketsAndTLS(t *testing.T) {
	t.Parallel()
	socket, addr := filepath.Join(testenv.ZoneDir(t), "redis.sock"), reservedAddr(t)
	file, config := newCertificate(t)
	s := newServer(t, append(tlsArgs(addr, file), "--unixsocket", socket)...)
	for _, o := range []nearcache.Options{
		{URL: "unix://" + socket},
		{URL: "rediss://" + addr, TLS: config},
		{URL: "redis://" + addr, TLS: config},
		{URL: "rediss://" + addr + "?skip_verify=true", TLS: &tls.Config{Certificates: config.Certificates}},
	} {
		h := newHost(t)
		o.MaxStaleness = long
		c := h.open(o)
		seed(s, c, "k", "first")
		seed(s, c, "k", o.URL)
		if admitted(h.limiter(nearcache.LimiterOptions{URL: o.URL, TLS: o.TLS, Limit: 1, Per: long}), o.URL, 2) != 1 {
			t.Errorf("%s: the limiter does not count", o.URL)
		}
	}
	if config.ServerName != "" {
		t.Error("the caller's configuration was changed")
	}
	s.do("CONFIG", "SET", "tls-auth-clients", "no")
	seed(s, newHost(t).open(nearcache.Options{URL: "rediss://" + addr + "?skip_verify=true"}), "k", "v")
}

func TestABadCertificateIsNoOutageUntilOneHasWorked(t *testing.T) {
	t.Parallel()
	addr := reservedAddr(t)
	url := "rediss://" + addr
	file, config := newCertificate(t)
	otherFile, other := newCertificate(t)
	s, h := newServer(t, tlsArgs(addr, file)...), newHost(t)
	wantBadSetUp(h, url, nil, "unknown authority")
	wantBadSetUp(h, url, &tls.Config{RootCAs: config.RootCAs, ServerName: "other.example"}, "other.example")
	wantBadSetUp(h, url, &tls.Config{RootCAs: config.RootCAs, GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return &other.Certificates[0], nil
	}}, "unknown certificate authority")
	for range testenv.Scale(50) { // the server's alert races with the client's first write
		wantBadSetUp(h, url, &tls.Config{RootCAs: config.RootCAs}, "certificate required")
	}

	c := h.open(nearcache.Options{URL: url, TLS: config, MaxStaleness: long, StaleIfError: long})
	seed(s, c, "k", "old")
	s.do("CONFIG", "SET", "tls-cert-file", otherFile, "tls-key-file", otherFile)
	s.do("CLIENT", "KILL", "TYPE", "normal")
	_, err := c.Get(t.Context(), "cold")
	wantError(t, err, nearcache.ErrUnavailable, "certificate")
	want(t, read(c, "k"), "old")
}

func TestAClusterWithTLS(t *testing.T) {
	t.Parallel()
	addr := reservedAddr(t)
	file, config := newCertificate(t)
	s := newServer(t, append(tlsArgs(addr, file), "--cluster-enabled", "yes", "--cluster-port", port(reservedAddr(t)), "--tls-cluster", "yes")...)
	s.do("CLUSTER", "ADDSLOTSRANGE", "0", "16383")
	cluster{s}.awaitUp()
	c := newHost(t).open(nearcache.Options{URL: "rediss://" + addr, TLS: config, MaxStaleness: long})
	seed(s, c, "k", "first")
	seed(s, c, "k", "second")
}

func TestAServerWithoutHELLOGetsNoLease(t *testing.T) {
	t.Parallel()
	s, h, failures := unstartedServer(t), newHost(t), make(chan error, 10_000)
	o := nearcache.Options{URL: s.url(), MaxStaleness: long, StaleIfError: long, Timeout: patient, OnError: func(err error) { failures <- err }}
	early := h.open(o)
	s.args = []string{"--rename-command", "HELLO", ""}
	s.start()
	testenv.Eventually(t, "the tracker says why it cannot work", func() bool {
		return len(failures) > 0 && strings.Contains((<-failures).Error(), "HELLO 3")
	})
	for _, value := range []string{"a", "b"} {
		s.do("SET", "k", value)
		want(t, read(early, "k"), value)
	}
	_, err := nearcache.New(t.Context(), h.zone.Dict, o)
	if wantError(t, err, nil, "cannot send invalidations"); errors.Is(err, nearcache.ErrUnavailable) {
		t.Errorf("%v counts as an outage", err)
	}
	if admitted(h.limiter(nearcache.LimiterOptions{URL: s.url(), Limit: 1, Per: long}), "k", 2) != 1 {
		t.Error("the limiter, which needs no invalidations, does not count")
	}
}

func TestRequestsThatRedisRejectsAreNotOutages(t *testing.T) {
	s, h, c := steady(t)
	s.do("LPUSH", "list", "x")
	_, err := c.Get(t.Context(), "list")
	if wantError(t, err, nil, "WRONGTYPE"); errors.Is(err, nearcache.ErrUnavailable) {
		t.Errorf("%v counts as an outage", err)
	}
	s.do("ACL", "SETUSER", "untracked", "on", ">secret", "~*", "+@all", "-client|tracking")
	wantBadSetUp(h, "redis://untracked:wrong-secret@"+s.addr, nil, "WRONGPASS")
	_, err = nearcache.New(t.Context(), h.zone.Dict, nearcache.Options{URL: "redis://untracked:secret@" + s.addr, StaleIfError: long, Timeout: patient})
	wantError(t, err, nil, "client|tracking")
}

func TestTheDocumentedUserCanDoAllThatTheDocsSay(t *testing.T) {
	page := string(must(os.ReadFile(filepath.Join(testenv.Root(t), "docs", "redis.md"))))
	rules := regexp.MustCompile(`(?m)^ACL SETUSER .*`).FindAllString(page, -1)
	aloneAndAsACluster(t, func(t *testing.T, nodes cluster) {
		grant := func(line int) {
			for _, s := range nodes {
				s.do(strings.Fields(rules[line])...)
			}
		}
		if grant(0); len(nodes) > 1 {
			grant(3)
		}
		url := strings.Replace(nodes.url(), "//", "//app:secret@", 1)
		h, s := newHost(t), nodes.owner("user:1")
		c := h.open(nearcache.Options{URL: url, MaxStaleness: bound, Prefixes: []string{"user:"}, OnError: func(err error) {
			if strings.Contains(err.Error(), "NOPERM") {
				t.Error(err)
			}
		}})
		check(c.Set(t.Context(), "user:1", "v", time.Hour))
		failASave(s)
		awaitRenewal(h, func() {})
		awaitRenewal(h, func() {})
		mendSaves(s)
		awaitCached(s, getter(c, "user:1"), "v")
		check(c.Delete(t.Context(), "user:1"))
		_, err := c.Load(t.Context(), "user:1", returns("v", 0))
		wantError(t, err, nil, "NOPERM")

		grant(1)
		want(t, load(t.Context(), c, "user:1", returns("not stored", -1)), "not stored")
		want(t, load(t.Context(), c, "user:1", returns("row", time.Hour))+s.do("GET", "user:1"), "rowrow")
		h.close() // which spares the wait for a successor
		check(c.Close())

		// The limiter's line does not rest on that of Load.
		for _, s := range nodes {
			s.do("ACL", "SETUSER", "app", "reset", "on", ">secret")
		}
		grant(2)
		grant(3)
		nodes.owner("fleet:api:k").do("HSET", "fleet:api:k", "1", "1") // from long ago
		want(t, allowN(newHost(t).limiter(nearcache.LimiterOptions{URL: url, Limit: 10, Per: long}), "k", 2), "true 8")
	})
}

func TestAPrefixMayEndInAStar(t *testing.T) {
	t.Parallel()
	s, prefixes := newServer(t), []string{"user:*", "barrier"}
	c := newHost(t).open(nearcache.Options{URL: s.url(), MaxStaleness: long, Prefixes: prefixes})
	seed(s, c, "user:1", "a")
	seed(s, c, "user:1", "b")
	want(t, prefixes[0], "user:*")
}

func TestBadOptionsAreRefused(t *testing.T) {
	s, h, c := steady(t)
	for text, o := range map[string]nearcache.Options{
		"has to begin with":     {URL: s.dir},
		"redis://, rediss://":   {URL: "http://" + s.addr},
		"as in redis://":        {URL: s.addr},
		"or unix://":            {URL: "localhost:" + port(s.addr)},
		"Unix socket":           {URL: "unix://" + s.dir, TLS: new(tls.Config)},
		`pattern "user:*:name"`: {URL: s.url(), Prefixes: []string{"user:*:name"}},
		"malformed":             {URL: "redis://u:secret%@" + s.addr},
		"absolute path":         {URL: "unix://"},
		"no number":             {URL: s.url() + "/secret"},
		`"master_set"`:          {URL: s.url() + "?master_set=m"},
		"MaxStaleness is -1s":   {URL: s.url(), MaxStaleness: -time.Second},
		"at least 20ms":         {URL: s.url(), MaxStaleness: 5},
		"StaleIfError":          {URL: s.url(), StaleIfError: -1},
		"Timeout":               {URL: s.url(), Timeout: -1},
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
