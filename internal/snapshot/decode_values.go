package snapshot

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/units"
)

// value calls emit with the next value, or with each element if it is a list.
func (p *parser) value(emit func(dict.Value) error) (isList bool, err error) {
	if p.dec.PeekKind() != '[' {
		v, err := p.single(false)
		if err != nil {
			return false, err
		}
		return false, emit(v)
	}
	if err = p.skip(); err == nil && p.dec.PeekKind() == ']' {
		err = errors.New("a list cannot be empty (leave the line out)")
	}
	for ; err == nil && p.dec.PeekKind() != ']'; p.size++ {
		var v dict.Value
		if v, err = p.single(true); err == nil {
			err = emit(v)
		}
	}
	if err != nil {
		return true, err
	}
	return true, p.skip()
}

// single reads a value that is not a list.
func (p *parser) single(inList bool) (dict.Value, error) {
	kind := p.dec.PeekKind()
	if kind == '{' {
		return p.tagged()
	} else if kind == '"' && p.long != nil {
		err := p.pieces(p.keep)
		return p.kept(), err
	}
	r, err := p.raw()
	if err != nil {
		return dict.Value{}, err
	} else if inList && kind != '"' && kind != '0' {
		return dict.Value{}, fmt.Errorf("a list holds only strings and numbers, not %s", r)
	}
	return r.literal()
}

// literal decodes a value that is neither a list nor an object.
func (r raw) literal() (dict.Value, error) {
	switch r[0] {
	case '"':
		s, err := r.text()
		return dict.String(s), err
	case 't', 'f':
		return dict.Bool(r == "true"), nil
	case 'n':
		return dict.Value{}, errors.New("null cannot be stored (leave the line out)")
	}
	f, err := units.ParseNumber(string(r))
	return dict.Number(f), err
}

// pieces passes the text of the next value, which must be a string, to use.
func (p *parser) pieces(use func(text []byte) error) error {
	if p.long != nil && p.dec.PeekKind() == '"' && bytes.Count(p.dec.UnreadBuffer(), []byte(`"`)) == 1 {
		if err := p.long.pieces(use); err != nil {
			return err
		}
	}
	r, err := p.raw() // what the decoder has of it
	text, textErr := r.text()
	if err = cmp.Or(err, textErr); err != nil {
		return err
	}
	return use([]byte(text))
}

// keep adds to the string that kept returns.
func (p *parser) keep(text []byte) error {
	if p.size += int64(len(text)); !p.discard {
		p.text.Write(text)
	}
	return nil
}

func (p *parser) kept() dict.Value {
	defer p.text.Reset()
	return dict.String(p.text.String())
}

var errObject = errors.New("this object cannot be stored (put JSON text inside a string)")

// tagged reads the objects that stand for what JSON lacks.
func (p *parser) tagged() (dict.Value, error) {
	var number, bits raw
	binary := false
	err := p.object(func(name string) (err error) {
		switch {
		case name == "base64" && !binary:
			binary, err = true, p.base64()
		case name == "number" && number == "":
			number, err = p.raw()
		case name == "bits" && bits == "":
			bits, err = p.raw()
		default:
			err = errObject
		}
		return err
	})
	switch {
	case err != nil:
		return dict.Value{}, err
	case binary && number == "" && bits == "":
		return p.kept(), nil
	case binary:
	case number == `"Infinity"` && bits == "":
		return dict.Number(math.Inf(1)), nil
	case number == `"-Infinity"` && bits == "":
		return dict.Number(math.Inf(-1)), nil
	case number == `"NaN"` && bits == "":
		return dict.Number(math.NaN()), nil
	case number == `"NaN"`:
		text, _ := bits.text() // what is not text does not parse
		n, err := strconv.ParseUint(text, 16, 64)
		if f := math.Float64frombits(n); err == nil && math.IsNaN(f) {
			return dict.Number(f), nil
		}
		return dict.Value{}, fmt.Errorf("%s are not the bits of a NaN", bits)
	}
	return dict.Value{}, errObject
}

var errBase64 = errors.New("illegal base64 data")

// base64 decodes the next string, which may be wrapped in lines, and keeps it.
func (p *parser) base64() error {
	var pending, data []byte // between pieces, pending is less than a group of four
	padded := false
	err := p.pieces(func(text []byte) (err error) {
		pending = slices.DeleteFunc(append(pending, text...), func(c byte) bool { return c == '\r' || c == '\n' })
		whole := pending[:len(pending)&^3]
		if data, err = base64.StdEncoding.AppendDecode(data[:0], whole); err != nil || padded && len(pending) > 0 {
			return errBase64
		}
		padded = padded || bytes.HasSuffix(whole, []byte("="))
		pending = append(pending[:0], pending[len(whole):]...)
		return p.keep(data)
	})
	if err == nil && len(pending) > 0 {
		return errBase64
	}
	return err
}

// decode returns the value, or the list, that a field holds.
func (p *parser) decode(r raw) (v dict.Value, list []dict.Value, err error) {
	if r[0] != '[' && r[0] != '{' {
		v, err = r.literal()
		return v, nil, err
	}
	p.start([]byte(r))
	isList, err := p.value(func(v dict.Value) error {
		list = append(list, v)
		return nil
	})
	if err == nil && !isList {
		return list[0], nil, nil
	}
	return v, list, err
}

func (p *parser) decodeKey(r raw) (string, error) {
	if strings.Trim(string(r), "-0123456789") == "" {
		r = `"` + r + `"` // as in Lua, the key 42 is "42"
	}
	v, _, err := p.decode(r)
	switch {
	case r[0] != '"' && r[0] != '{', err == nil && v.Kind() != dict.KindString:
		return "", fmt.Errorf("%s is not a string", r)
	case err != nil:
		return "", err
	case v.String() == "":
		return "", dict.ErrEmptyKey
	case len(v.String()) > dict.MaxKeyLen:
		return "", fmt.Errorf("%w (over %d bytes)", dict.ErrKeyTooLong, dict.MaxKeyLen)
	}
	return v.String(), nil
}
