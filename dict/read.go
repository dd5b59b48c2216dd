package dict

import "time"

// Get returns the value of key, in one allocation at most. It fails with
// ErrNotFound if key is missing or expired, and with ErrIsList for a list.
func (d *Dict) Get(key string) (Item, error) {
	var buf []byte
	for {
		s, hash := d.handle().Route(key)
		if r, err := s.Get(key, hash, &buf); err == nil {
			return item(r, buf, 0), nil
		} else if !d.handle().Retry(s, &err) {
			return Item{}, err
		}
	}
}

// GetInto is Get, but a string is put in buf, whose whole capacity it may use.
// It allocates only if that is too small.
func (d *Dict) GetInto(key string, buf []byte) (Item, error) {
	for {
		s, hash := d.handle().Route(key)
		if r, err := s.Get(key, hash, &buf); err == nil {
			return item(r, buf, borrowed), nil
		} else if !d.handle().Retry(s, &err) {
			return Item{}, err
		}
	}
}

// GetStale is Get, but also returns an expired entry that is still there.
func (d *Dict) GetStale(key string) (Item, error) {
	var buf []byte
	for {
		s, hash := d.handle().Route(key)
		if r, err := s.GetStale(key, hash, &buf); err == nil {
			return item(r, buf, 0), nil
		} else if !d.handle().Retry(s, &err) {
			return Item{}, err
		}
	}
}

// TTL returns the time that key has left: 0 if it never expires, and a negative
// time if it has expired and is still there.
func (d *Dict) TTL(key string) (time.Duration, error) {
	for {
		s, hash := d.handle().Route(key)
		if left, err := s.TTL(key, hash); !d.handle().Retry(s, &err) {
			return left, err
		}
	}
}
