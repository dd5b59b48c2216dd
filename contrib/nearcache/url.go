package nearcache

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/redis/rueidis"
)

// parseURL returns the server's addresses and how to dial them. It keeps the URL out of its
// errors, since it may hold a password.
func parseURL(raw string, config *tls.Config) (o rueidis.ClientOption, err error) {
	scheme, _, found := strings.Cut(raw, ":/")
	if !found || !slices.Contains([]string{"redis", "rediss", "valkey", "valkeys", "unix"}, strings.ToLower(scheme)) {
		return o, invalidf("URL has to begin with redis://, rediss:// or unix://, as in redis://127.0.0.1:6379")
	}
	u, err := url.Parse(raw)
	switch {
	case err != nil:
		return o, invalidf("URL is malformed (a port has to be a number, and a password's special characters need percent-encoding)")
	case u.Scheme == "unix" && (u.Path == "" || u.Host != ""):
		return o, invalidf("URL needs the socket's absolute path, as in unix:///run/redis.sock")
	case u.Scheme == "unix" && config != nil:
		return o, invalidf("TLS is set, but Redis has no TLS on a Unix socket")
	case u.Scheme != "unix" && u.Hostname() == "":
		return o, invalidf("URL names no host")
	}
	for name := range u.Query() {
		if !slices.Contains([]string{"addr", "db", "client_name", "skip_verify"}, name) {
			return o, invalidf("URL has the parameter %q; only addr, db, client_name and skip_verify are supported", name)
		}
	}
	if o, err = rueidis.ParseURL(raw); err != nil {
		return o, invalidf("URL has a database that is no number, or a skip_verify that is neither true nor false")
	}
	if config != nil {
		config = config.Clone()
		config.ServerName = cmp.Or(config.ServerName, u.Hostname())
		config.InsecureSkipVerify = config.InsecureSkipVerify || o.TLSConfig != nil && o.TLSConfig.InsecureSkipVerify
		o.TLSConfig = config
	}
	if u.Scheme != "unix" {
		o.DialCtxFn = dialTCP
	}
	return o, nil
}

func dialTCP(ctx context.Context, addr string, d *net.Dialer, config *tls.Config) (net.Conn, error) {
	if config == nil {
		return d.DialContext(ctx, "tcp", addr)
	}
	conn, err := (&tls.Dialer{NetDialer: d, Config: config}).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return &alertConn{Conn: conn}, nil
}

// alertConn tells why the server has refused the client's certificate. In TLS 1.3 it does
// that after the client's handshake has succeeded. The first write may then meet a reset
// connection, while the alert with the reason waits to be read.
type alertConn struct {
	net.Conn
	written bool
}

func (c *alertConn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	if err != nil && !c.written {
		if _, alert := c.Read(make([]byte, 1)); isTLSFailure(alert) {
			err = alert
		}
	}
	c.written = true
	return n, err
}
