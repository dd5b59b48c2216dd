package dict

import "github.com/shdict/shdict/internal/region"

// end is one end of a list.
type end bool

const (
	front end = true
	back  end = false
)

// LPush adds v, a string or a number, to the front of the list under key, and
// returns its new length. Over a missing or expired key it starts a list, and
// only then do the options TTL and Pinned apply. It fails with ErrNotList for
// any other live value, and with ErrNoMemory rather than evict a live entry.
func (d *Dict) LPush(key string, v Value, opts ...Option) (length int, err error) {
	return d.push(key, v, opts, front)
}

// RPush is LPush at the back of the list.
func (d *Dict) RPush(key string, v Value, opts ...Option) (length int, err error) {
	return d.push(key, v, opts, back)
}

func (d *Dict) push(key string, v Value, opts []Option, to end) (int, error) {
	var (
		o   options
		buf [8]byte
	)
	kind, data := v.encode(&buf)
	if kind == KindBool {
		return 0, ErrBadValueType
	}
	if err := checkValue(kind, data); err != nil {
		return 0, err
	}
	if err := o.parse(opts, pushOptions); err != nil {
		return 0, err
	}
	var ef effort
	for a := usual; ; a = resuming {
		var h hold
		at, err := d.enter(&h, key, a)
		if err != nil {
			return 0, err
		}
		length := 1
		if h.keep = at; h.live(at) {
			length, err = h.extendList(kindBits(kind), data, to, &ef)
		} else {
			err = h.startList(key, kindBits(kind), data, &o, &ef)
		}
		if err = h.leave(err); err == nil {
			return length, nil
		} else if !again(err) {
			return 0, err
		}
	}
}

// extendList adds an element to h.keep.
func (h *hold) extendList(kind meta, data string, to end, ef *effort) (int, error) {
	m := h.link(h.keep).meta()
	if m&isList == 0 {
		return 0, ErrNotList
	}
	sh := h.shapeOf(roleElement|kind|m&pinned, 0, len(data))
	if err := h.room(ef, false, sh); err != nil {
		return 0, err
	}
	h.wrote()
	return h.addElement(h.keep, sh, data, to), nil
}

// startList puts a list of one element in the place of h.keep, which may be 0.
func (h *hold) startList(key string, kind meta, data string, o *options, ef *effort) error {
	head := h.shapeOf(roleEntry|isList|o.pin(), len(key), 0)
	sh := h.shapeOf(roleElement|kind|o.pin(), 0, len(data))
	if err := h.room(ef, true, head, sh); err != nil {
		return err
	}
	h.wrote()
	at := h.build(head, key, "")
	if at == 0 {
		return nil
	}
	e := h.entry(at)
	e.hash, e.flags, e.stamp = h.hash, 0, h.after(o.ttl)
	h.bury(at) // building the element may commit
	h.addElement(at, sh, data, back)
	h.exhume(at)
	h.install(at, key, h.keep)
	return nil
}

func (h *hold) addElement(at ref, sh shape, data string, to end) (length int) {
	element := h.build(sh, "", data)
	if to == front {
		h.prepend(at+entryWords, element)
	} else {
		h.append(at+entryWords, element)
	}
	l := h.list(at)
	h.r.Set(&l.elements.word, l.elements.word+1)
	h.r.Set(&l.words, l.words+h.words(sh))
	return int(l.elements.word)
}

// liveList returns the list of the entry at a place, which may be 0.
func (h *hold) liveList(at ref) (*list, error) {
	switch {
	case !h.live(at):
		return nil, ErrNotFound
	case h.link(at).meta()&isList == 0:
		return nil, ErrNotList
	}
	return h.list(at), nil
}

// LPop removes and returns the first element of the list under key. Popping the
// last one deletes the key. It fails with ErrNotFound if key is missing or
// expired, and with ErrNotList for any other value.
func (d *Dict) LPop(key string) (Value, error) { return d.pop(key, front) }

// RPop is LPop at the back of the list.
func (d *Dict) RPop(key string) (Value, error) { return d.pop(key, back) }

func (d *Dict) pop(key string, from end) (Value, error) {
	var small [smallValue]byte
	r, err := d.popInto(key, from, small[:], usual)
	if err == nil && !r.exceeds(smallValue) {
		return r.copy(small[:]), nil
	}
	var buf []byte
	for err == nil && r.exceeds(len(buf)) {
		buf = r.buffer(buf)
		r, err = d.popInto(key, from, buf, resuming)
	}
	if err != nil {
		return Value{}, err
	}
	return r.own(buf), nil
}

// popInto leaves an element that exceeds buf where it is.
func (d *Dict) popInto(key string, from end, buf []byte, a access) (reading, error) {
	var h hold
	at, err := d.enter(&h, key, a)
	if err != nil {
		return reading{}, err
	}
	l, err := h.liveList(at)
	if err != nil {
		return reading{}, h.leave(err)
	}
	element := l.elements.prev
	if from == front {
		element = l.elements.next
	}
	r, ok := h.fetch(element, buf)
	if !ok || h.link(element).meta()&(roleMask|isList) != roleElement {
		h.r.Fail(region.BadChunk, element)
	} else if !r.exceeds(len(buf)) {
		h.wrote()
		h.r.Set(&l.elements.word, l.elements.word-1)
		h.r.Set(&l.words, l.words-h.words(h.shapeAt(element)))
		h.r.Set(&l.pops, l.pops+1)
		h.unlink(element)
		h.discard(element)
		if l.elements.word == 0 {
			h.remove(at)
		}
	}
	return r, h.leave(nil)
}

// enterList is enter for a call that only reads a list. With no list, it has left.
func (d *Dict) enterList(h *hold, key string, a access) (*list, error) {
	at, err := d.enter(h, key, d.view.Load().reads(a))
	if err != nil {
		return nil, err
	}
	if !h.live(at) {
		return nil, h.leave(nil)
	}
	h.notice(at)
	l, err := h.liveList(at)
	if err != nil {
		return nil, h.leave(err)
	}
	return l, nil
}

// LLen returns the length of the list under key: 0 if key is missing or expired.
// It fails with ErrNotList for any other value.
func (d *Dict) LLen(key string) (int, error) {
	var h hold
	l, err := d.enterList(&h, key, usual)
	if l == nil {
		return 0, err
	}
	n := int(l.elements.word)
	return n, h.leave(nil)
}
