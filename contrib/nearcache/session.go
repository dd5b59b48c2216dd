package nearcache

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"github.com/redis/rueidis"
)

var (
	errHungUp       = errors.New("the tracking connection was closed")
	errNewPrimaries = errors.New("the cluster's primaries have changed")
)

// A session is one tracking connection to each primary. It ends with the first
// invalidation that it may have missed, and never reconnects.
type session struct {
	*Cache
	ctx context.Context // its cause says why the session ended
	end context.CancelCauseFunc

	tracker   int64
	feeds     []*feed
	primaries int64 // their hash
	since     int64 // from when on it has heard everything that the lease does not cover
	confirmed bool  // it has written the lease
}

// A feed is one tracking connection.
type feed struct {
	primary
	redis rueidis.Client

	dialed  atomic.Bool
	greeted atomic.Bool // until then, NewClient has the better error
}

// subscribe starts a session, which the caller must close.
func (c *Cache) subscribe(ctx context.Context, tracker int64) (*session, error) {
	primaries, err := request(ctx, c.client, "", c.client.primaries)
	if err != nil {
		return nil, err
	}
	s := &session{Cache: c, tracker: tracker, primaries: hashPrimaries(primaries)}
	s.ctx, s.end = context.WithCancelCause(ctx)
	for _, p := range primaries {
		s.feeds = append(s.feeds, &feed{primary: p})
	}
	if err := s.onEach(s.open); err != nil {
		s.close()
		return nil, err
	}
	s.since = now(s.d)
	return s, nil
}

// onEach runs f on all feeds at once. An error ends the session.
func (s *session) onEach(f func(*feed) error) error {
	var all sync.WaitGroup
	for _, feed := range s.feeds {
		all.Go(func() {
			if err := f(feed); err != nil {
				s.end(err)
			}
		})
	}
	all.Wait()
	return context.Cause(s.ctx)
}

func (s *session) open(f *feed) (err error) {
	o := s.client.option
	o.InitAddress, o.ForceSingleClient, o.DisableRetry = []string{f.addr}, true, true
	o.OnInvalidations = s.invalidate
	o.DialCtxFn = func(ctx context.Context, _ string, d *net.Dialer, config *tls.Config) (net.Conn, error) {
		// A reply on a second connection would prove nothing about the first.
		if f.dialed.Swap(true) {
			return nil, errHungUp
		}
		return s.dial(ctx, f, d, config)
	}
	if f.redis, err = rueidis.NewClient(o); err != nil {
		return s.client.explain(s.ctx, err)
	}
	f.greeted.Store(true)
	ctx, cancel := context.WithTimeout(s.ctx, s.client.timeout)
	defer cancel()
	if err := hello(ctx, f.redis); err != nil {
		return s.client.explain(s.ctx, err)
	}
	tracking := f.redis.B().Arbitrary("CLIENT", "TRACKING", "ON", "BCAST")
	for _, p := range s.options.Prefixes {
		if p != "" {
			tracking = tracking.Args("PREFIX", p)
		}
	}
	_, err = s.ask(f, tracking.Build())
	return err
}

func (s *session) dial(ctx context.Context, f *feed, d *net.Dialer, config *tls.Config) (net.Conn, error) {
	conn, err := s.client.option.DialCtxFn(ctx, f.addr, d, config)
	if err != nil {
		return nil, err
	}
	// rueidis would wait for a silent server before it closed the connection.
	context.AfterFunc(s.ctx, func() { conn.Close() })
	return &sessionConn{conn, s, f}, nil
}

// sessionConn ends its session when rueidis gives the connection up. That tells a lost
// connection from a FLUSHALL, which it goes on to report alike.
type sessionConn struct {
	net.Conn
	s *session
	f *feed
}

func (c *sessionConn) Close() error {
	if c.f.greeted.Load() {
		c.s.end(c.s.client.unavailable(fmt.Errorf("%s: %w", c.f.addr, errHungUp)))
	}
	return c.Conn.Close()
}

// invalidate runs in the connection's reader, so a reply is seen only after the
// invalidations that came before it have been applied.
func (s *session) invalidate(keys []rueidis.RedisMessage) {
	if s.ctx.Err() != nil {
		return
	}
	var err error
	if keys == nil {
		err = s.lease.flush()
	}
	for i := 0; i < len(keys) && err == nil; i++ {
		var key string
		if key, err = keys[i].ToString(); err == nil {
			err = s.drop(key)
		}
	}
	if err != nil {
		s.end(fmt.Errorf("nearcache: apply an invalidation: %w", err))
	}
}

// ask returns a reply that is a string, and "" for any other.
func (s *session) ask(f *feed, cmd rueidis.Completed) (string, error) {
	ctx, cancel := context.WithTimeout(s.ctx, s.client.timeout)
	defer cancel()
	reply, err := f.redis.Do(ctx, cmd).ToMessage()
	if err != nil {
		return "", s.client.explain(s.ctx, err)
	}
	text, _ := reply.ToString()
	return text, nil
}

// roundTrip returns once the invalidations so far have been applied. An error reply does
// not show that: while Redis is BUSY or LOADING it sends replies, but no invalidations.
//
// In a cluster it also checks that the server knows of no primary that is not tracked. It
// has to know of one before it can hand it a slot or vote for it.
func (s *session) roundTrip(f *feed) error {
	if f.id == "" {
		_, err := s.ask(f, f.redis.B().Ping().Build())
		if isReply(err, "MISCONF ") {
			// After a failed save Redis serves reads, but gives PING this reply, even when BUSY.
			_, err = s.ask(f, f.redis.B().Pttl().Key(s.options.Prefixes[0]).Build())
		}
		return err
	}
	nodes, err := s.ask(f, f.redis.B().ClusterNodes().Build())
	if err != nil {
		return err
	}
	primaries, self, err := parseNodes(nodes)
	if err == nil && (self != f.id || hashPrimaries(primaries) != s.primaries) {
		err = errNewPrimaries
	}
	if err != nil {
		return s.client.unavailable(err)
	}
	return nil
}

// renew extends the lease to the time just before the round trips. However long the
// process is held up after that, it claims no more than they have shown.
func (s *session) renew() error {
	sent := now(s.d)
	if err := s.onEach(s.roundTrip); err != nil {
		return err
	}
	if err := s.lease.confirm(lease{confirmed: sent, tracker: s.tracker, primaries: s.primaries}, s.since, !s.confirmed); err != nil {
		return fmt.Errorf("nearcache: write the lease: %w", err)
	}
	// A lease that is older than this one has come from a dump, along with its entries.
	s.since, s.confirmed = sent, true
	return nil
}

func (s *session) close() {
	s.end(context.Canceled)
	s.lease.revoke(s.tracker)
	for _, f := range s.feeds {
		if f.redis != nil {
			f.redis.Close()
		}
	}
}
