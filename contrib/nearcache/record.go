package nearcache

import (
	"encoding/binary"

	"github.com/shdict/shdict/dict"
)

// A record in the zone is a string of little-endian 64-bit words, which an entry's value
// follows. Times are nanoseconds by dict.Now. A change of any layout needs a new
// recordVersion, which is part of the namespace.
const (
	recordVersion = "1"
	wordSize      = 8
)

func record(rest string, words ...int64) dict.Value {
	b := make([]byte, 0, len(words)*wordSize+len(rest))
	for _, w := range words {
		b = binary.LittleEndian.AppendUint64(b, uint64(w))
	}
	return dict.Bytes(append(b, rest...))
}

// text returns a record's bytes, or "" for a value that has fewer than n words.
func text(v dict.Value, n int) string {
	if v.Kind() == dict.KindString {
		if s := v.String(); len(s) >= n*wordSize {
			return s
		}
	}
	return ""
}

func word(s string, i int) int64 {
	return int64(binary.LittleEndian.Uint64([]byte(s[i*wordSize:][:wordSize])))
}

func now(d *dict.Dict) int64 { return d.Now().UnixNano() }

// An entry is what Redis said about a key.
//
//	| epoch | expires | value ... |
type entry struct {
	epoch   int64 // current before the request was sent; never 0
	expires int64 // no later than in Redis; or one of the two below
	value   string
}

const (
	never  = 1<<63 - 1
	absent = never - 1 // Redis has no such key, which does not expire either
)

func (e entry) encode() dict.Value { return record(e.value, e.epoch, e.expires) }

// decodeEntry returns the zero entry, which is of no epoch, for any other value.
func decodeEntry(v dict.Value) entry {
	if s := text(v, 2); s != "" {
		return entry{word(s, 0), word(s, 1), s[2*wordSize:]}
	}
	return entry{}
}

func (e entry) validIn(epoch, now int64) bool { return e.epoch == epoch && now < e.expires }

func (e entry) result() (string, error) {
	if e.expires == absent {
		return "", dict.ErrNotFound
	}
	return e.value, nil
}
