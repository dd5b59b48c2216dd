package table

import (
	"encoding/binary"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/dict"
)

// A table is a head, and the rows of the version that it names. All are pinned strings.
//
//	table:NAME:head
//	table:NAME:VERSION:KEY    the codec's bytes; VERSION is the id, in 8 hex digits
//
// Replace writes the rows of a new version, swaps the head, and then deletes the old rows.
// A reader looks at the head after the row: if the head is unchanged, the row was current.
//
// The head has little-endian numbers:
//
//	0     4      12      20        40         60       0    4      12    20
//	| tag | zone | stamp | current | previous |        | id | rows | sum |    a version
//
// A save is not a snapshot, so a dump may hold a head without all of its rows. zone and
// stamp give away a head that has come from a dump. Whoever meets one counts the rows, and
// writes a head for the version that is whole, so that the others need not count.
type head struct {
	zone     uint64 // the id of the zone in which it was written
	stamp    int64  // when that was by the zone's clock, and later than in the head before
	current  version
	previous version // none, unless a save was running and may lack rows of current
}

type version struct {
	id uint32 // random; 0 is none
	contents
}

// contents sums up a set of rows, in any order.
type contents struct{ rows, sum uint64 }

// rowHash is what a row adds to the sum: the XXH3 of its value, seeded with that of its key.
func rowHash(key, value string) uint64 { return xxh3.HashStringSeed(value, xxh3.HashString(key)) }

const (
	tag     = "tab1" // another layout needs another tag
	headLen = 60
	idLen   = 8
)

func (h head) encode() string {
	le := binary.LittleEndian
	b := le.AppendUint64(le.AppendUint64([]byte(tag), h.zone), uint64(h.stamp))
	for _, v := range [...]version{h.current, h.previous} {
		b = le.AppendUint64(le.AppendUint64(le.AppendUint32(b, v.id), v.rows), v.sum)
	}
	return string(b)
}

var errForeign = fmt.Errorf("%w: its key holds something else, perhaps of a later release", dict.ErrInvalid)

func parseHead(raw string) (head, error) {
	if len(raw) != headLen || raw[:len(tag)] != tag {
		return head{}, errForeign
	}
	le, b := binary.LittleEndian, []byte(raw)
	versionAt := func(at int) version {
		return version{le.Uint32(b[at:]), contents{le.Uint64(b[at+4:]), le.Uint64(b[at+12:])}}
	}
	return head{le.Uint64(b[4:]), int64(le.Uint64(b[12:])), versionAt(20), versionAt(40)}, nil
}

// rowPrefix returns the start of the keys of one version's rows.
func (s *store) rowPrefix(id uint32) string { return fmt.Sprintf("%s%0*x:", s.prefix, idLen, id) }

// survey sums up the rows whose keys begin with prefix, by their rowPrefix. It goes through
// the whole zone.
func (s *store) survey(prefix string) (map[string]contents, error) {
	found, n := map[string]contents{}, len(s.prefix)+idLen+1
	for e, err := range s.d.Scan(prefix) {
		if err != nil {
			return nil, err
		} else if len(e.Key) > n && e.Key[n-1] == ':' {
			c := found[e.Key[:n]]
			found[e.Key[:n]] = contents{c.rows + 1, c.sum + rowHash(e.Key[n:], e.Value.String())}
		}
	}
	return found, nil
}
