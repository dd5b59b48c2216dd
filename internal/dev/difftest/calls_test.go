//go:build linux

package difftest

import (
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shdict/shdict/dict"
)

// caller is script.lua's twin: it runs a line on a Dict, and puts the results
// as OpenResty would return them.
type caller struct {
	*dict.Dict
	clock *atomic.Int64
}

// words is a line of a script; word 0 is the method.
type words []string

func (w words) has(i int) bool { return i < len(w) && w[i] != "nil" }

func (w words) value(i int) dict.Value {
	word := w[i]
	if text, ok := strings.CutPrefix(word, "'"); ok {
		return dict.String(parsed(url.PathUnescape(text)))
	}
	if length, unit, ok := strings.Cut(word, "*"); ok {
		n := parsed(strconv.Atoi(length))
		return dict.String(strings.Repeat(unit, n/len(unit)+1)[:n])
	}
	switch word {
	case "{}":
		return dict.Value{}
	case "true", "false":
		return dict.Bool(word == "true")
	}
	return dict.Number(w.number(i))
}

func (w words) key() string              { return w.value(1).String() }
func (w words) number(i int) float64     { return parsed(strconv.ParseFloat(w[i], 64)) }
func (w words) time(i int) time.Duration { return time.Duration(w.number(i) * 1e6) }

func (w words) count(absent int) int {
	if w.has(1) {
		return int(w.number(1))
	}
	return absent
}

func (w words) storeOptions() (opts []dict.Option) {
	if w.has(3) {
		opts = append(opts, dict.TTL(w.time(3)))
	}
	if w.has(4) {
		opts = append(opts, dict.Flags(uint32(int32(w.number(4)))))
	}
	return opts
}

func (w words) incrOptions() (opts []dict.Option) {
	if w.has(3) {
		opts = append(opts, dict.Init(w.number(3)))
	}
	if w.has(4) {
		opts = append(opts, dict.TTL(w.time(4)))
	}
	return opts
}

func parsed[T any](v T, err error) T {
	if err != nil {
		panic(fmt.Sprint("bad script: ", err))
	}
	return v
}

func (c caller) call(line string) string {
	switch w := words(strings.Fields(line)); w[0] {
	case "wait":
		c.clock.Add(int64(w.number(1)))
		return "nil"
	case "get":
		return got(c.Get(w.key()))
	case "get_stale":
		item, err := c.GetStale(w.key())
		if err == nil && item.Flags == 0 {
			return fmt.Sprint(show(item.Value), " nil ", item.Stale)
		} else if err == nil {
			return fmt.Sprint(got(item, nil), " ", item.Stale)
		}
		return got(item, err)
	case "set":
		return stored(c.Set(w.key(), w.value(2), w.storeOptions()...))
	case "add":
		return stored(c.Add(w.key(), w.value(2), w.storeOptions()...))
	case "replace":
		return stored(c.Replace(w.key(), w.value(2), w.storeOptions()...))
	case "safe_set":
		return stored(false, c.SafeSet(w.key(), w.value(2), w.storeOptions()...))
	case "safe_add":
		return stored(false, c.SafeAdd(w.key(), w.value(2), w.storeOptions()...))
	case "delete":
		return stored(false, c.Delete(w.key()))
	case "incr":
		n, forcible, err := c.Incr(w.key(), w.number(2), w.incrOptions()...)
		if w.has(3) || forcible {
			return result(fmt.Sprint(show(dict.Number(n)), " nil ", forcible), err)
		}
		return result(show(dict.Number(n)), err)
	case "lpush":
		return counted(c.LPush(w.key(), w.value(2)))
	case "rpush":
		return counted(c.RPush(w.key(), w.value(2)))
	case "lpop":
		return popped(c.LPop(w.key()))
	case "rpop":
		return popped(c.RPop(w.key()))
	case "llen":
		return counted(c.LLen(w.key()))
	case "ttl":
		left, err := c.TTL(w.key())
		return result(show(dict.Number(float64(left)/1e6)), err)
	case "expire":
		return result("true", c.Expire(w.key(), w.time(2)))
	case "flush_all":
		return result("nil", c.FlushAll())
	case "flush_expired":
		return counted(c.FlushExpired(w.count(0)))
	case "get_keys":
		keys, err := c.GetKeys(w.count(dict.DefaultMaxKeys))
		for i, key := range keys {
			keys[i] = show(dict.String(key))
		}
		return result("{"+strings.Join(keys, " ")+"}", err)
	case "capacity":
		return fmt.Sprint(c.Capacity())
	case "free_space":
		return fmt.Sprint(c.FreeSpace())
	}
	panic("bad script: " + line)
}

func result(text string, err error) string {
	switch {
	case errors.Is(err, dict.ErrInvalid):
		return "raises"
	case errors.Is(err, dict.ErrNoMemory):
		return `nil "no memory"` // ours may go on to say why
	case err != nil:
		return fmt.Sprintf("nil %q", err)
	}
	return text
}

func counted(n int, err error) string { return result(strconv.Itoa(n), err) }

func popped(v dict.Value, err error) string { return got(dict.Item{Value: v}, err) }

func got(item dict.Item, err error) string {
	switch {
	case errors.Is(err, dict.ErrNotFound):
		return "nil"
	case item.Flags != 0:
		return result(fmt.Sprint(show(item.Value), " ", int32(item.Flags)), err)
	}
	return result(show(item.Value), err)
}

func stored(forcible bool, err error) string {
	for _, refusal := range []error{dict.ErrExists, dict.ErrNotFound, dict.ErrNoMemory} {
		if errors.Is(err, refusal) {
			return fmt.Sprintf("false %q %v", refusal, forcible)
		}
	}
	return result(fmt.Sprint("true nil ", forcible), err)
}

var plain = regexp.MustCompile(`^[\w ]{0,40}$`)

func show(v dict.Value) string {
	switch s, n := v.String(), v.Number(); {
	case v.Kind() == dict.KindString && len(s) <= 40 && plain.MatchString(s):
		return `"` + s + `"`
	case v.Kind() == dict.KindString:
		return fmt.Sprintf("#%d:%08x", len(s), crc32.ChecksumIEEE([]byte(s)))
	case math.IsNaN(n) || math.IsInf(n, 0):
		return strings.ToLower(strings.TrimPrefix(s, "+"))
	case v.Kind() == dict.KindNumber:
		return fmt.Sprintf("%.17g", n)
	default:
		return s
	}
}
