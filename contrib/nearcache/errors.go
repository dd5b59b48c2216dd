package nearcache

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/redis/rueidis"

	"github.com/shdict/shdict/dict"
)

// ErrUnavailable is wrapped when Redis cannot be reached, does not answer in time, or
// refuses a request because of its own state, such as being out of memory or read-only.
// A write that got no answer may have happened.
var ErrUnavailable = errors.New("cannot use Redis")

var (
	errNotSent   = errors.New("request not sent")
	errClaimKept = errors.New("the write was made, but a load may still undo it")
	errNoRESP3   = errors.New("the server does not accept HELLO 3, so it cannot send invalidations")
)

// outages are the starts of the replies that are about the server and not the request.
// Redis gives them before it has changed anything, in a script too.
var outages = []string{
	"MISCONF ", "OOM ", "READONLY ", "NOREPLICAS ", // to writes
	"LOADING ", "BUSY ", "MASTERDOWN ", "CLUSTERDOWN ", "TRYAGAIN ", "max number of clients",
}

func invalidf(format string, args ...any) error {
	return fmt.Errorf("nearcache: %w: %s", dict.ErrInvalid, fmt.Sprintf(format, args...))
}

// explain returns the error for the caller of a request that has failed with err. It wraps
// ErrUnavailable, unless the request or the program's settings are at fault.
func (c *client) explain(ctx context.Context, err error) error {
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case c.closed.Err() != nil:
		return dict.ErrClosed
	case timedOut(err):
		// This is not the caller's deadline, and must not match it.
		return c.unavailable(fmt.Errorf("timed out after %v", c.timeout))
	case isReply(err, "") && !isReply(err, outages...), errors.Is(err, errNoRESP3),
		isTLSFailure(err) && c.redis.Load() == nil: // once TLS has worked, the server has changed
		return fmt.Errorf("nearcache: Redis at %s: %w", c.option.InitAddress[0], err)
	}
	return c.unavailable(err)
}

func (c *client) unavailable(cause error) error {
	return fmt.Errorf("nearcache: %w at %s: %w", ErrUnavailable, c.option.InitAddress[0], cause)
}

// isReply reports whether err is an error reply from Redis with one of these starts.
func isReply(err error, starts ...string) bool {
	reply, ok := errors.AsType[*rueidis.RedisError](err)
	return ok && slices.ContainsFunc(starts, func(s string) bool { return strings.HasPrefix(reply.Error(), s) })
}

// isTLSFailure reports whether one side has refused the other's certificate or protocol.
func isTLSFailure(err error) bool {
	return errors.As(err, new(*tls.CertificateVerificationError)) || errors.As(err, new(tls.RecordHeaderError)) ||
		failedIn(err, "remote error")
}

func failedIn(err error, op string) bool {
	e, ok := errors.AsType[*net.OpError](err)
	return ok && e.Op == op
}

func timedOut(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded)
}

// notApplied reports whether a request that failed with err cannot have changed anything.
func notApplied(err error) bool {
	return errors.Is(err, errNotSent) || failedIn(err, "dial") || isTLSFailure(err) || isReply(err, outages...)
}
