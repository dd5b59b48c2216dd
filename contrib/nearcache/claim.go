package nearcache

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/rueidis"
)

const (
	// A claim that is not renewed expires, and the next caller takes over. It lasts for the
	// Timeout, which a renewal may take, and claimSlack more.
	claimSlack   = 2 * time.Second
	claimRenewal = claimSlack / 4

	// After so many loads in a row have had nothing to store, processes no longer wait for
	// each other. A key that does not exist would otherwise make the whole fleet queue.
	maxEmptyLoads = 2
)

// A loadClaim is the right to load a key and store its value. In Redis it is a hash beside
// that key, with the fields "owner" and "empty", which counts loads with nothing to store.
// Set and Delete remove the hash, and so cancel the store.
type loadClaim struct {
	client   *client
	key      string
	owner    string
	rejected string // "=" and a value that counts as missing since it does not decode, or ""
}

// claimKey returns the name of key's claim, which has to be in the same slot of a cluster.
func claimKey(key string) string {
	if key != "" && !strings.Contains(key, "}") {
		return "nearcache:load:{" + key + "}"
	}
	return "nearcache:load:{" + strconv.Itoa(slotTags()[hashSlot(key)]) + "}:" + key
}

// slotTags has, for each slot, the least positive number that hashes to it.
var slotTags = sync.OnceValue(func() []int {
	tags := make([]int, hashSlots)
	for n, left := 1, hashSlots; left > 0; n++ {
		if tag := &tags[hashSlot(strconv.Itoa(n))]; *tag == 0 {
			*tag = n
			left--
		}
	}
	return tags
})

// A claimState is the answer of a script.
type claimState string

const (
	claimOwned  claimState = "owned"  // the claim is the caller's, or was so to the end
	claimLost   claimState = "lost"   // a write has cancelled it, or it has expired
	claimBusy   claimState = "busy"   // another caller has it
	claimFutile claimState = "futile" // another has it, but see maxEmptyLoads
	claimMoot   claimState = "moot"   // the key has a value
)

// An ending says how a load ended.
type ending string

const (
	endStore     ending = "store"
	endEmpty     ending = "empty"     // an error, or a value that is not to be stored
	endAbandoned ending = "abandoned" // a deadline or a panic
)

func claimScript(body string) *rueidis.Lua {
	return rueidis.NewLuaScript(fmt.Sprintf(`
local key, claim, me, rejected, life, maxEmpty = KEYS[1], KEYS[2], ARGV[1], ARGV[2], ARGV[3], %d
local owner, empty = unpack(redis.call('HMGET', claim, 'owner', 'empty'))
local value = redis.call('GET', key)
if value and '=' .. value == rejected then
	value = false
end
%s`, maxEmptyLoads, body))
}

var (
	takeClaimScript = claimScript(`
if value then
	return {'moot', value}
elseif owner and owner ~= me then
	return {tonumber(empty or 0) < maxEmpty and 'busy' or 'futile', ''}
end
redis.call('HSET', claim, 'owner', me)
redis.call('PEXPIRE', claim, life)
return {'owned', ''}`)

	renewClaimScript = claimScript(`
if owner ~= me or value then
	return {'lost', ''}
end
redis.call('PEXPIRE', claim, life)
return {'owned', ''}`)

	// The SET comes first, since Redis checks maxmemory only at a script's first write.
	endClaimScript = claimScript(`
if owner == me and ARGV[4] == 'store' and not value then
	local reply = redis.pcall('SET', key, unpack(ARGV, 5))
	redis.call('DEL', claim)
	return reply.err and reply or {'owned', ''}
elseif owner == me then
	redis.call('HDEL', claim, 'owner')
	if ARGV[4] == 'empty' then
		redis.call('HINCRBY', claim, 'empty', 1)
		redis.call('PEXPIRE', claim, life)
	end
end
if value then
	return {'moot', value}
end
return {owner == me and 'owned' or 'lost', ''}`)
)

// run returns the state of the claim, and with claimMoot the key's value.
func (c loadClaim) run(ctx context.Context, script *rueidis.Lua, args ...string) (claimState, string, error) {
	life := strconv.FormatInt(c.client.timeout.Milliseconds()+claimSlack.Milliseconds(), 10)
	args = append([]string{c.owner, c.rejected, life}, args...)
	reply, err := request(ctx, c.client, c.key, func(ctx context.Context, r rueidis.Client) ([]string, error) {
		reply, err := script.Exec(ctx, r, []string{c.key, claimKey(c.key)}, args).AsStrSlice()
		if err == nil && len(reply) != 2 {
			err = fmt.Errorf("the script returned %d values", len(reply))
		}
		return reply, err
	})
	if err != nil {
		return "", "", err
	}
	return claimState(reply[0]), reply[1], nil
}

// keep renews the claim until ctx ends. It reports false as soon as the claim is lost.
func (c loadClaim) keep(ctx context.Context) bool {
	for sleep(ctx, claimRenewal) {
		if state, _, _ := c.run(ctx, renewClaimScript); state == claimLost { // after an error the next may work
			return false
		}
	}
	return true
}

// abandon gives the claim up, in the background.
func (c loadClaim) abandon() {
	go func() { _, _, _ = c.run(context.Background(), endClaimScript, string(endAbandoned)) }() // or else it expires
}
