package nearcache

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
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
	case err != nil || garbled(u):
		return o, invalidf("URL is malformed (a port has to be a number, & goes between parameters, and a password's special characters need percent-encoding)")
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
	if config != nil {
		raw = "rediss" + raw[len(scheme):] // or rueidis ignores skip_verify
	}
	if o, err = rueidis.ParseURL(raw); err != nil {
		return o, invalidf("URL has a database that is no number, or a skip_verify that is neither true nor false")
	}
	if config != nil {
		config = config.Clone()
		config.ServerName = cmp.Or(config.ServerName, u.Hostname())
		config.InsecureSkipVerify = config.InsecureSkipVerify || o.TLSConfig.InsecureSkipVerify
		o.TLSConfig = config
	}
	if u.Scheme != "unix" {
		// One that can be dialled is enough, and programs for v0.2 may rely on that.
		if !slices.ContainsFunc(o.InitAddress, dialable) {
			return o, invalidf("URL needs an address that is one host:port, with a port from 1 to 65535")
		}
		o.DialCtxFn = dialTCP
	}
	return o, nil
}

// garbled reports whether u has a parameter that Query would drop, or an @ in the wrong place.
// A /, ? or # in a password leaves one there, and turns the password's parts into an address
// or a parameter, which errors show.
func garbled(u *url.URL) bool {
	query, err := url.ParseQuery(u.RawQuery)
	query.Del("client_name")
	return err != nil || strings.Contains(fmt.Sprint(query, u.Fragment), "@") || u.Scheme != "unix" && strings.Contains(u.Path, "@")
}

// dialable reports whether addr is well formed. Any other would pass for an outage for ever.
func dialable(addr string) bool {
	host, port, _ := net.SplitHostPort(addr)
	n, err := strconv.ParseUint(port, 10, 16)
	_, notIP := netip.ParseAddr(host)
	return err == nil && n != 0 && (notIP == nil || !strings.Contains(host, ":"))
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
