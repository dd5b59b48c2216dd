package table

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/announce"
	"github.com/shdict/shdict/internal/region"
)

// Replace publishes the rows that fill puts, all at once, in the place of all that the table
// had. Of two rows with one key, the later counts. Rows go straight into the zone, and evict
// entries that are not pinned. Several goroutines may call put, until fill returns.
//
// Nothing changes if fill or any put fails, if ctx ends, or if the process is killed. Callers
// take turns, in all processes, and ctx bounds that wait too.
func (t *Table[V]) Replace(ctx context.Context, fill func(put func(key string, v V) error) error) error {
	held, unlock, err := t.d.Lead(ctx, t.headKey)
	if err != nil {
		return t.wrap(err)
	}
	defer unlock()
	d := draft{store: &t.store, held: held}
	if err := d.begin(); err != nil {
		return t.wrap(err)
	}
	defer d.end()
	if err := fill(func(key string, v V) error {
		data, err := t.codec.Encode(v)
		return d.put(key, data, err)
	}); err != nil {
		return err
	}
	if err := d.close(); err != nil {
		return err
	}
	if err := d.commit(); err != nil {
		return t.wrap(err)
	}
	return nil
}

// A draft is a version that is being written.
type draft struct {
	*store
	held context.Context // ends if the table's lock is lost
	old  published       // the head to replace, which may have no version
	keys string          // the draft's rowPrefix

	committed bool

	mu sync.Mutex // guards the rest
	version
	err error // of the first put that failed
}

// begin deletes the rows of all versions but the current one, and chooses an id.
func (d *draft) begin() error {
	d.store.mu.Lock()
	d.recount = time.Time{} // the rows are about to be deleted, so an earlier count will not do
	d.store.mu.Unlock()
	p, err := d.current()
	if errors.Is(err, ErrNotPublished) {
		// With a head to compare, commit notices a FlushAll.
		p = &published{head: head{zone: d.zone(), stamp: d.stampAfter(head{})}}
		p.raw = p.encode()
		_, err = d.d.Set(d.headKey, dict.String(p.raw), dict.Pinned())
	}
	if err != nil {
		return err
	}
	d.old = *p
	found, err := d.survey(d.prefix)
	for rows := range found {
		if rows != p.rowPrefix && err == nil {
			if err = context.Cause(d.held); err == nil {
				_, err = d.d.DeletePrefix(rows)
			}
		}
	}
	for d.id == 0 || d.id == p.current.id {
		d.id = rand.Uint32()
	}
	d.keys = d.rowPrefix(d.id)
	return err
}

// put takes the results of Encode.
func (d *draft) put(key string, data []byte, encodeErr error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.err != nil {
		return d.err
	}
	err := cmp.Or(context.Cause(d.held), encodeErr)
	if err == nil {
		err = d.add(key, data)
	}
	if err != nil {
		d.err = d.wrap(fmt.Errorf("put row %.80q: %w", key, err))
	}
	return d.err
}

func (d *draft) add(key string, data []byte) error {
	if key == "" {
		return dict.ErrEmptyKey
	}
	zoneKey := d.keys + key
	_, err := d.d.Add(zoneKey, dict.Bytes(data), dict.Pinned())
	if errors.Is(err, dict.ErrExists) {
		var earlier dict.Item
		if earlier, err = d.d.Get(zoneKey); err == nil {
			d.contents = contents{d.rows - 1, d.sum - rowHash(key, earlier.String())}
			_, err = d.d.Set(zoneKey, dict.Bytes(data), dict.Pinned())
		}
	}
	d.contents = contents{d.rows + 1, d.sum + rowHash(key, region.AsString(data))}
	return err
}

// close makes each later put fail, and returns the error of an earlier one.
func (d *draft) close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.err
	d.err = d.wrap(fmt.Errorf("%w: put is called after fill has returned", dict.ErrInvalid))
	return err
}

var errDisturbed = errors.New("the zone was flushed, or the table's keys were changed, during Replace")

func (d *draft) commit() error {
	// FlushAll goes shard by shard, so it may have taken rows and not the head.
	found, err := d.survey(d.keys)
	if err = cmp.Or(context.Cause(d.held), err); err != nil {
		return err
	} else if found[d.keys] != d.contents {
		return errDisturbed
	}
	for !d.committed && err == nil {
		// A reader may have stamped the old head again, so only its version has to be the same.
		var it dict.Item
		if it, err = d.d.Get(d.headKey); err != nil && !errors.Is(err, dict.ErrNotFound) {
			return err
		}
		old, foreign := parseHead(it.String())
		if foreign != nil || old.zone != d.old.zone || old.current != d.old.current {
			return errDisturbed
		}
		h := head{zone: old.zone, stamp: d.stampAfter(old), current: d.version}
		if announce.Save.InProgress(d.d) { // a save that begins later finds all new rows
			h.previous = old.current
		}
		d.committed, err = d.d.CompareAndSwap(d.headKey, it.Value, dict.String(h.encode()), dict.Pinned())
	}
	return err
}

// end deletes the rows that are of no more use. Whatever it leaves, the next begin finds.
func (d *draft) end() {
	switch _ = d.close(); {
	case !d.committed:
		_, _ = d.d.DeletePrefix(d.keys)
		if d.old.current.id == 0 {
			_, _ = d.d.CompareAndDelete(d.headKey, dict.String(d.old.raw))
		}
	// A save that began before the commit may have missed new rows, and needs the old.
	case d.old.current.id != 0 && !announce.Save.InProgress(d.d):
		_, _ = d.d.DeletePrefix(d.old.rowPrefix)
	}
}
