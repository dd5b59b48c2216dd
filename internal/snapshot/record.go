package snapshot

import (
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/shard"
)

// A record is an entry as a file holds it.
type record struct {
	key     string
	value   dict.Value
	list    []dict.Value // in place of value; never empty
	flags   uint32
	expires time.Time // zero: never
	pinned  bool

	ttl   time.Duration // in place of expires, in an HTTP reply
	batch *shard.Batch  // in place of list, in a record that is being saved
	long  *longValue    // in place of value and list
	ahead time.Duration // what was taken off expires, as the file is dated in the future
}

func (r *record) isList() bool {
	return r.list != nil || r.batch != nil || r.long != nil && r.long.isList
}

// each calls emit with the value, or with each element of the list.
func (r *record) each(emit func(dict.Value) error) error {
	if r.long != nil {
		return r.long.each(emit)
	} else if !r.isList() {
		return emit(r.value)
	}
	for i := 0; r.batch != nil && i < r.batch.Len(); i++ {
		if err := emit(valueOf(r.batch.Row(i).Value)); err != nil {
			return err
		}
	}
	for _, v := range r.list {
		if err := emit(v); err != nil {
			return err
		}
	}
	return nil
}
