package nearcache

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/redis/rueidis"

	"github.com/shdict/shdict/dict"
)

// A batch is the host's state for one key of a Limiter: tokens, or a refusal.
//
//	| left | size | until | end | fleetLeft | retryAt | refilling | failedAt | schedule ... |
//
// v0.2 ignores the schedule, and writes none.
type batch struct {
	left, size int64  // tokens
	until      int64  // the tokens, or the refusal, hold until then
	end        int64  // no earlier than until, in Redis's milliseconds: the batch's field there
	fleetLeft  int64  // tokens that Redis had left
	retryAt    int64  // if not 0, Redis had no token at all, and has one by then
	refilling  int64  // a caller is asking Redis, and has until then
	failedAt   int64  // when the last request failed
	schedule   string // of a refusal: pairs of words, a time and the tokens that Redis has by then
}

const batchWords = 8

func (b batch) encode() dict.Value {
	return record(b.schedule, b.left, b.size, b.until, b.end, b.fleetLeft, b.retryAt, b.refilling, b.failedAt)
}

func decodeBatch(v dict.Value) batch {
	if s := text(v, batchWords); s != "" {
		return batch{word(s, 0), word(s, 1), word(s, 2), word(s, 3), word(s, 4), word(s, 5), word(s, 6), word(s, 7), s[batchWords*wordSize:]}
	}
	return batch{}
}

// refuses reports whether b is a refusal that covers a cost of n.
func (b batch) refuses(n int64) bool { return (b.retryAt != 0 || b.schedule != "") && n > b.fleetLeft }

// timeUntil returns how long it is until Redis has n tokens, if nobody takes any.
func (b batch) timeUntil(n, now int64, per time.Duration) time.Duration {
	// No token counts for longer than the latest batch does. until is 2 ms short of its end.
	at := max(b.retryAt, b.until+int64(per+2*time.Millisecond))
	if n == 1 && b.retryAt != 0 {
		at = b.retryAt
	}
	for s := b.schedule; len(s) >= 2*wordSize; s = s[2*wordSize:] {
		if word(s, 1) >= n {
			at = word(s, 0)
			break
		}
	}
	return max(time.Duration(at-now), time.Millisecond)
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
// It grants from need to want tokens, or none. With a need of 0 it writes nothing. It returns
// the tokens granted, the time for which that answer holds, the batch's end and the tokens
// left. If it grants none, pairs follow: a time from now, and the tokens that are left by then.
var takeScript = rueidis.NewLuaScript(`
local limit, per, step = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local need, want, unusedEnd, unused = tonumber(ARGV[4]), tonumber(ARGV[5]), ARGV[6], tonumber(ARGV[7])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local free, counting = limit, {}
local fields = redis.call('HGETALL', KEYS[1])
for i = 1, #fields, 2 do
	local field, tokens = fields[i], tonumber(fields[i + 1])
	if field == unusedEnd and unused > 0 then
		tokens = tokens - unused
		if need > 0 then
			redis.call('HINCRBY', KEYS[1], field, string.format('%d', -unused))
		end
	end
	if tokens > 0 and field + per >= now then
		free = free - tokens
		table.insert(counting, {wait = field + per + 1 - now, tokens = tokens})
	elseif need > 0 then
		redis.call('HDEL', KEYS[1], field)
	end
end
if need == 0 or free < need then
	table.sort(counting, function(a, b) return a.wait < b.wait end)
	local reply = {0, step, 0, math.max(free, 0)}
	for _, batch in ipairs(counting) do
		free, reply[2] = free + batch.tokens, math.min(reply[2], batch.wait)
		table.insert(reply, batch.wait)
		table.insert(reply, free)
	end
	return reply
end

local granted, ends = math.min(want, free), (math.floor(now / step) + 2) * step
redis.call('HINCRBY', KEYS[1], string.format('%d', ends), string.format('%d', granted))
if redis.call('PTTL', KEYS[1]) <= ends + per - now then
	redis.call('PEXPIREAT', KEYS[1], string.format('%d', ends + per + 1))
end
return {granted, ends - now - 1, ends, free - granted}
`)

// take gives back what is left of the last batch, and asks for one of at least n tokens. With
// 0 it only looks. If it fails and Redis cannot have taken the last batch back, it returns that.
func (l *Limiter) take(ctx context.Context, key string, last batch, n int64) (batch, error) {
	// Counting from before the request makes the batch end here no later than in Redis.
	sent := now(l.d)
	per := milliseconds(l.options.Per)
	var args []string
	for _, arg := range []int64{int64(l.options.Limit), per, per / steps, n, max(n, last.nextSize(sent, l.options.Batch)), last.end, last.left} {
		args = append(args, strconv.FormatInt(arg, 10))
	}
	count := "fleet:" + l.options.Name + ":" + key
	reply, err := request(ctx, l.client, count, func(ctx context.Context, r rueidis.Client) ([]int64, error) {
		reply, err := takeScript.Exec(ctx, r, []string{count}, args).AsIntSlice()
		if err == nil && (len(reply) < 4 || len(reply)%2 != 0) {
			err = fmt.Errorf("the script returned %v", reply)
		}
		return reply, err
	})
	if notApplied(err) {
		return last, err
	} else if err != nil {
		return batch{}, err
	}
	const ms = int64(time.Millisecond)
	b := batch{left: reply[0], size: reply[0], until: sent + reply[1]*ms, end: reply[2], fleetLeft: reply[3]}
	if schedule, received := reply[4:], now(l.d); len(schedule) > 0 {
		for i := 0; i < len(schedule); i += 2 {
			schedule[i] = received + schedule[i]*ms
		}
		if b.schedule = record("", schedule...).String(); b.fleetLeft == 0 {
			b.retryAt = received + int64(b.timeUntil(1, received, l.options.Per))
		}
	}
	return b, nil
}
