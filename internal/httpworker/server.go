package httpworker

import (
	"context"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/shdict/shdict/dict"
)

// maxHeaderBytes has room for the longest key with every byte percent-encoded,
// and for as much again in a parameter.
const maxHeaderBytes = 8 * dict.MaxKeyLen

// api routes by hand: http.ServeMux would redirect keys that hold "//" or "..".
type api struct {
	zones    map[string]*dict.Dict
	stopping context.Context // ends the calls that wait
	timeouts timeouts
	metrics  http.Handler
	origins  http.CrossOriginProtection
	budget   budget
	master   int // its pid
}

func newServer(stopping context.Context, zones map[string]*dict.Dict, t timeouts, maxBytes int64, more ...prometheus.Collector) *http.Server {
	return &http.Server{
		Handler: &api{
			zones: zones, stopping: stopping, timeouts: t, metrics: metrics(zones, more...),
			budget: budget{limit: maxBytes}, master: os.Getppid(),
		},
		ReadHeaderTimeout: t.header,
		WriteTimeout:      t.reply, // for the replies that net/http makes itself
		IdleTimeout:       t.idle,
		MaxHeaderBytes:    maxHeaderBytes,

		DisableGeneralOptionsHandler: true,
	}
}

func (a *api) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c := calls.Get().(*call)
	defer c.finish()
	c.api, c.w, c.r, c.method = a, w, r, r.Method
	if c.method == http.MethodHead {
		c.method = http.MethodGet
	}
	maps.Copy(w.Header(), commonHeaders)
	if r.ContentLength != 0 {
		c.beginBody()
	} else {
		c.endBody()
	}
	if err := c.route(); err != nil {
		c.fail(err)
	}
}

func (c *call) route() error {
	if c.method != http.MethodGet && c.api.crossOrigin(c.r) {
		return refuse(http.StatusForbidden, "cross-origin write refused")
	}
	path := c.r.URL.Path
	if rest, ok := strings.CutPrefix(path, "/v1/"); ok {
		return c.routeZone(rest)
	}
	switch {
	case path != "/metrics" && path != "/healthz":
		return refuse(http.StatusNotFound, "no such route (there are /v1/ZONE/KEY, /v1/ZONE, /metrics and /healthz)")
	case c.method != http.MethodGet:
		return c.wrongMethod(path, http.MethodGet)
	case path == "/metrics":
		c.beginReply()
		c.api.metrics.ServeHTTP(c.w, c.r)
		return nil
	}
	return c.retryWhileResizing((*call).health)
}

// routeZone serves ZONE or ZONE/KEY. A zone's name has no slash, so the decoded
// path is not ambiguous.
func (c *call) routeZone(path string) error {
	name, key, hasKey := strings.Cut(path, "/")
	if c.zone = c.api.zones[name]; c.zone == nil {
		return refuse(http.StatusNotFound, "no zone %.200q (this server has %q)", name, slices.Sorted(maps.Keys(c.api.zones)))
	}
	var query url.Values
	if text := c.r.URL.RawQuery; text != "" {
		var err error
		if query, err = url.ParseQuery(text); err != nil {
			return badRequest("query: %v", err)
		}
	}
	ops := zoneOps
	if hasKey {
		// Checked here so that no body is read for a key that cannot be stored.
		if key == "" {
			return dict.ErrEmptyKey
		} else if len(key) > dict.MaxKeyLen {
			return dict.ErrKeyTooLong
		}
		ops, c.key = keyOps, key
	}
	o, err := c.choose(ops, query)
	if err == nil && c.method != http.MethodGet {
		if query, err = c.headersAsParams(o, query); err == nil {
			o, err = c.applyConditions(o)
		}
	}
	if err != nil {
		return err
	}
	if err := c.parse(o, query); err != nil {
		return err
	}
	return c.retryWhileResizing(o.run)
}

// choose finds the op that the query names, or else the method's default.
func (c *call) choose(ops []op, query url.Values) (*op, error) {
	name, given := query.Get("op"), query.Has("op")
	named := func(o *op) bool { return o.name == name || o.byDefault && !given }
	for i := range ops {
		if o := &ops[i]; o.method == c.method && named(o) {
			return o, nil
		}
	}
	var methods, names []string
	for _, o := range ops {
		if named(&o) {
			methods = append(methods, o.method)
		}
		if o.method == c.method {
			names = append(names, o.name)
		}
	}
	switch {
	case len(names) == 0:
		for _, o := range ops {
			methods = append(methods, o.method)
		}
		return nil, c.wrongMethod("this path", methods...)
	case !given:
		return nil, badRequest("op is missing (%s takes %s)", c.method, strings.Join(names, ", "))
	case len(methods) > 0:
		return nil, c.wrongMethod("op="+name, methods...)
	}
	return nil, badRequest("unknown op %.40q (%s takes %s)", name, c.method, strings.Join(names, ", "))
}

func (c *call) wrongMethod(what string, methods ...string) error {
	slices.Sort(methods)
	allow := strings.Join(slices.Compact(methods), ", ")
	c.w.Header().Set("Allow", allow)
	return refuse(http.StatusMethodNotAllowed, "%s takes %s", what, allow)
}

// crossOrigin reports whether a browser sent r for a page of another site.
func (a *api) crossOrigin(r *http.Request) bool {
	if a.origins.Check(r) != nil {
		return true
	}
	if r.Header.Get("Origin") == "" || r.Header.Get("Sec-Fetch-Site") != "" {
		return false
	}
	// Origin equals Host, over plain HTTP. That proves nothing for a DNS name,
	// which a site can point at this machine once its page has loaded.
	host := (&url.URL{Host: r.Host}).Hostname()
	_, err := netip.ParseAddr(host)
	return err != nil && host != "localhost"
}
