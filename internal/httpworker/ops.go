package httpworker

import (
	"context"
	"errors"
	"net/http"

	"github.com/shdict/shdict/dict"
)

// op is one method of a zone. None that changes a value is a GET.
type op struct {
	method, name string
	byDefault    bool     // it is what the method does without op=
	params       []string // all that it takes
	needs        string   // the one of those that it cannot do without
	defaultMax   int
	run          func(*call) error
}

const (
	get, put, post, del = http.MethodGet, http.MethodPut, http.MethodPost, http.MethodDelete

	replyStored, replyDeleted, replyOK = "STORED", "DELETED", "OK"
)

var (
	storeParams = []string{"type", "ttl", "flags", "pinned", "keep"}
	pushParams  = []string{"type", "ttl", "pinned"}
	waitParams  = []string{"timeout"}
)

// keyOps are served at /v1/ZONE/KEY.
var keyOps = []op{
	{method: get, name: "get", byDefault: true, run: withMemory(func(c *call) error { return c.item(c.zone.GetInto(c.key, c.buf)) })},
	{method: get, name: "get_stale", run: withMemory(func(c *call) error { return c.item(c.zone.GetStale(c.key)) })},
	{method: get, name: "ttl", run: ttl},
	{method: get, name: "wait", params: []string{"old", "old_type", "timeout"}, run: wait},
	{method: get, name: "llen", run: func(c *call) error { return c.count(c.zone.LLen(c.key)) }},
	{method: get, name: "lrange", params: []string{"start", "stop"}, run: lrange},

	{method: put, name: "set", byDefault: true, params: storeParams, run: store((*dict.Dict).Set)},
	{method: put, name: "add", params: storeParams, run: store((*dict.Dict).Add)},
	{method: put, name: "replace", params: storeParams, run: store((*dict.Dict).Replace)},
	{method: put, name: "safe_set", params: storeParams, run: safeStore((*dict.Dict).SafeSet)},
	{method: put, name: "safe_add", params: storeParams, run: safeStore((*dict.Dict).SafeAdd)},
	{method: put, name: "cas", params: append([]string{"old", "old_type"}, storeParams...), run: compareAndSwap},

	{method: del, name: "delete", byDefault: true, run: func(c *call) error { return c.text(replyDeleted, c.zone.Delete(c.key)) }},
	{method: del, name: "cas", params: []string{"old", "old_type"}, needs: "old", run: compareAndDelete},

	{method: post, name: "incr", params: []string{"by", "init", "ttl", "pinned"}, run: incr},
	{method: post, name: "expire", params: []string{"ttl"}, needs: "ttl", run: expire},
	{method: post, name: "touch", params: []string{"ttl"}, needs: "ttl", run: touch},
	{method: post, name: "get_and_delete", run: withMemory(func(c *call) error { return c.item(c.zone.GetAndDelete(c.key)) })},
	{method: post, name: "lpush", params: pushParams, run: push((*dict.Dict).LPush)},
	{method: post, name: "rpush", params: pushParams, run: push((*dict.Dict).RPush)},
	{method: post, name: "lpop", run: withMemory(func(c *call) error { return c.element(c.zone.LPop(c.key)) })},
	{method: post, name: "rpop", run: withMemory(func(c *call) error { return c.element(c.zone.RPop(c.key)) })},
	{method: post, name: "blpop", params: waitParams, run: blockingPop((*dict.Dict).BLPop)},
	{method: post, name: "brpop", params: waitParams, run: blockingPop((*dict.Dict).BRPop)},
}

// zoneOps are served at /v1/ZONE.
var zoneOps = []op{
	{method: get, name: "get_keys", params: []string{"max"}, defaultMax: dict.DefaultMaxKeys, run: getKeys},
	{method: get, name: "scan", params: []string{"prefix"}, run: scan},
	{method: get, name: "capacity", run: func(c *call) error { return c.count(int(c.zone.Capacity()), nil) }},
	{method: get, name: "free_space", run: freeSpace},
	{method: get, name: "check", run: func(c *call) error { return c.text(replyOK, c.zone.Check()) }},

	{method: post, name: "flush_all", run: func(c *call) error { return c.text(replyOK, c.zone.FlushAll()) }},
	{method: post, name: "delete_prefix", params: []string{"prefix"}, needs: "prefix", run: deletePrefix},
	{method: post, name: "flush_expired", params: []string{"max"}, run: func(c *call) error { return c.count(c.zone.FlushExpired(c.max)) }},
}

var errDiffers = errors.New("value differs")

func store(method func(*dict.Dict, string, dict.Value, ...dict.Option) (bool, error)) func(*call) error {
	return func(c *call) error {
		forcible, err := method(c.zone, c.key, c.value, c.opts...)
		c.flag("X-Forcible", forcible)
		return c.text(replyStored, err)
	}
}

func safeStore(method func(*dict.Dict, string, dict.Value, ...dict.Option) error) func(*call) error {
	return func(c *call) error { return c.text(replyStored, method(c.zone, c.key, c.value, c.opts...)) }
}

func push(method func(*dict.Dict, string, dict.Value, ...dict.Option) (int, error)) func(*call) error {
	return func(c *call) error { return c.count(method(c.zone, c.key, c.value, c.opts...)) }
}

func compareAndSwap(c *call) error {
	return c.text(replyStored, matched(c.zone.CompareAndSwap(c.key, c.old, c.value, c.opts...)))
}

func compareAndDelete(c *call) error {
	return c.text(replyDeleted, matched(c.zone.CompareAndDelete(c.key, c.old)))
}

func matched(done bool, err error) error {
	if !done && err == nil {
		return errDiffers
	}
	return err
}

func incr(c *call) error {
	n, forcible, err := c.zone.Incr(c.key, c.by, c.opts...)
	c.flag("X-Forcible", forcible)
	return c.text(dict.Number(n).String(), err)
}

func ttl(c *call) error {
	d, err := c.zone.TTL(c.key)
	return c.text(seconds(d), err)
}

func expire(c *call) error { return c.text(replyOK, c.zone.Expire(c.key, c.ttl)) }

func touch(c *call) error { return c.text(replyOK, c.zone.Touch(c.key, c.ttl)) }

func deletePrefix(c *call) error {
	if c.prefix == "" { // as an unset variable leaves it
		return badRequest("the prefix is empty (op=flush_all empties the zone)")
	}
	return c.count(c.zone.DeletePrefix(c.prefix))
}

func freeSpace(c *call) error {
	free := c.zone.FreeSpace()
	if free == 0 { // which is also what a zone gives that cannot be read
		return c.count(0, probe(c.zone))
	}
	return c.count(int(free), nil)
}

func wait(c *call) error {
	if err := c.reserveForWait(); err != nil {
		return err
	}
	ctx, cancel := c.waitContext()
	defer cancel()
	return c.item(c.zone.Wait(ctx, c.key, c.old))
}

func blockingPop(method func(*dict.Dict, context.Context, string) (dict.Value, error)) func(*call) error {
	return func(c *call) error {
		ctx, cancel := c.waitContext()
		defer cancel()
		return c.element(method(c.zone, ctx, c.key))
	}
}

// waitContext ends at the call's time-out, when the client leaves, and when the
// worker is told to stop, so that no wait holds up a reload.
func (c *call) waitContext() (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(c.r.Context(), c.timeout)
	stop := context.AfterFunc(c.api.stopping, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}
