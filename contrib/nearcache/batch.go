package nearcache

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm/limit"
)

// A batch is the host's state for one key of a Limiter.
//
//	| left | size | until | end | fleetLeft | retryAt | refilling | failedAt |
type batch struct {
	left, size int64 // tokens
	until      int64 // the tokens, or the refusal, hold until then
	end        int64 // no earlier than until, in Redis's milliseconds: the batch's field there
	fleetLeft  int64 // tokens that Redis had left
	retryAt    int64 // if not 0, Redis has refused, and has tokens again by then
	refilling  int64 // a caller is asking Redis, and has until then
	failedAt   int64 // when the last request failed
}

func (b batch) encode() dict.Value {
	return record("", b.left, b.size, b.until, b.end, b.fleetLeft, b.retryAt, b.refilling, b.failedAt)
}

func decodeBatch(v dict.Value) batch {
	if s := text(v, 8); s != "" {
		return batch{word(s, 0), word(s, 1), word(s, 2), word(s, 3), word(s, 4), word(s, 5), word(s, 6), word(s, 7)}
	}
	return batch{}
}

func (b batch) admitted() limit.Result {
	return limit.Result{OK: true, Remaining: int(b.fleetLeft + b.left)}
}

func (b batch) refused(now int64) limit.Result {
	return limit.Result{RetryAfter: max(time.Duration(b.retryAt-now), time.Millisecond)}
}

// nextSize follows the host's demand, so that a quiet host holds few tokens: twice a batch
// that was used up in time, and else as many as were used.
func (b batch) nextSize(now int64, most int) int64 {
	size := b.size - b.left
	if now < b.until {
		size *= 2
	}
	return min(max(size, 1), int64(most))
}

// takeScript keeps a hash from the end of a batch's life to the tokens that have that end.
// A token counts from its grant until Per after its end. Of the tokens that are spent
// within any one Per, all others therefore count when the last is granted, so there are at
// most Limit. Times are milliseconds by Redis's clock, and hosts' clocks play no part.
//
// It returns the tokens granted, the time for which that answer holds, the batch's end,
// the tokens left, and after a refusal the time until there are some.
var takeScript = rueidis.NewLuaScript(`
local limit, per, step, want = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
local unusedEnd, unused = ARGV[5], tonumber(ARGV[6])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local free, first = limit, math.huge
local fields = redis.call('HGETALL', KEYS[1])
for i = 1, #fields, 2 do
	local field, tokens = fields[i], tonumber(fields[i + 1])
	if field == unusedEnd and unused > 0 then
		tokens = redis.call('HINCRBY', KEYS[1], field, string.format('%d', -unused))
	end
	if tokens <= 0 or field + per < now then
		redis.call('HDEL', KEYS[1], field)
	else
		free, first = free - tokens, math.min(first, field + per + 1)
	end
end
if free <= 0 then
	return {0, math.min(first - now, step), 0, 0, first - now}
end

local granted, ends = math.min(want, free), (math.floor(now / step) + 2) * step
redis.call('HINCRBY', KEYS[1], string.format('%d', ends), string.format('%d', granted))
if redis.call('PTTL', KEYS[1]) <= ends + per - now then
	redis.call('PEXPIREAT', KEYS[1], string.format('%d', ends + per + 1))
end
return {granted, ends - now - 1, ends, free - granted, 0}
`)

// take gives back what is left of the last batch, and asks for a new one.
func (l *Limiter) take(ctx context.Context, key string, last batch) (batch, error) {
	// Counting from before the request makes the batch end here no later than in Redis.
	sent := now(l.d)
	per := int64((l.options.Per-1)/time.Millisecond) + 1
	var args []string
	for _, n := range []int64{int64(l.options.Limit), per, per / steps, last.nextSize(sent, l.options.Batch), last.end, last.left} {
		args = append(args, strconv.FormatInt(n, 10))
	}
	key = "fleet:" + l.options.Name + ":" + key
	reply, err := request(ctx, l.client, key, func(ctx context.Context, r rueidis.Client) ([]int64, error) {
		reply, err := takeScript.Exec(ctx, r, []string{key}, args).AsIntSlice()
		if err == nil && len(reply) != 5 {
			err = fmt.Errorf("the script returned %v", reply)
		}
		return reply, err
	})
	if err != nil {
		return batch{}, err
	}
	after := func(ms int64) int64 { return sent + ms*int64(time.Millisecond) }
	b := batch{left: reply[0], size: reply[0], until: after(reply[1]), end: reply[2], fleetLeft: reply[3]}
	if b.left == 0 {
		b.retryAt = now(l.d) + reply[4]*int64(time.Millisecond)
	}
	return b, nil
}
