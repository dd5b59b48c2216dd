package cache

import (
	"encoding/json"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/shdict/shdict/internal/region"
)

// Codec turns values into bytes and back. Its methods are called by many goroutines at once.
type Codec[V any] interface {
	// Encode returns the bytes of v. The cache copies them.
	Encode(v V) ([]byte, error)
	// Decode may keep data, but must not change it. An error or a panic makes a miss.
	Decode(data []byte) (V, error)
}

// DefaultCodec returns the codec of a cache that names none. It stores strings and byte
// slices as they are, and all else by encoding/json, which leaves out unexported fields.
func DefaultCodec[V any]() Codec[V] {
	switch t := reflect.TypeFor[V](); {
	case t.Kind() == reflect.String:
		return stringCodec[V]{}
	case t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return bytesCodec[V]{}
	}
	return jsonCodec[V]{}
}

type stringCodec[V any] struct{}

func (stringCodec[V]) Encode(v V) ([]byte, error) { return []byte(reflect.ValueOf(v).String()), nil }

func (stringCodec[V]) Decode(data []byte) (v V, _ error) {
	reflect.ValueOf(&v).Elem().SetString(string(data))
	return v, nil
}

type bytesCodec[V any] struct{}

func (bytesCodec[V]) Encode(v V) ([]byte, error) { return reflect.ValueOf(v).Bytes(), nil }

func (bytesCodec[V]) Decode(data []byte) (v V, _ error) {
	reflect.ValueOf(&v).Elem().SetBytes(slices.Clip(data))
	return v, nil
}

type jsonCodec[V any] struct{}

// Encode passes a pointer, so that a MarshalJSON with a pointer receiver is used.
func (jsonCodec[V]) Encode(v V) ([]byte, error) { return json.Marshal(&v) }

func (jsonCodec[V]) Decode(data []byte) (v V, err error) {
	err = json.Unmarshal(data, &v)
	return v, err
}

// fingerprint hashes what decides the meaning of a value's bytes: the shape of its type,
// and the name of its codec. The names of packages and structs are left out, so that two
// programs may each declare the type.
func fingerprint(value, codec reflect.Type) uint64 {
	h := xxh3.New()
	if codec.Kind() == reflect.Pointer {
		codec = codec.Elem()
	}
	fmt.Fprint(h, baseName(codec), " ")
	describe(h, value, map[reflect.Type]int{})
	return h.Sum64() | valueBit
}

// baseName returns the name of t without its type arguments, which name packages.
func baseName(t reflect.Type) string {
	name, _, _ := strings.Cut(t.Name(), "[")
	return name
}

func describe(w io.Writer, t reflect.Type, seen map[reflect.Type]int) {
	if n, ok := seen[t]; ok {
		fmt.Fprintf(w, "#%d;", n)
		return
	}
	seen[t] = len(seen)
	if fmt.Fprint(w, t.Kind(), "("); t.Kind() != reflect.Struct {
		fmt.Fprint(w, baseName(t), " ") // a Duration is not an int64
	}
	switch t.Kind() {
	case reflect.Struct:
		for f := range t.Fields() {
			fmt.Fprintf(w, "%s %t %q ", f.Name, f.Anonymous, f.Tag)
			describe(w, f.Type, seen)
		}
	case reflect.Array:
		fmt.Fprint(w, t.Len(), " ")
		describe(w, t.Elem(), seen)
	case reflect.Map:
		describe(w, t.Key(), seen)
		describe(w, t.Elem(), seen)
	case reflect.Pointer, reflect.Slice:
		describe(w, t.Elem(), seen)
	}
	fmt.Fprint(w, ");")
}

// decode returns the value of a payload, which nobody else may change.
func (c *Cache[V]) decode(payload []byte) (v V, err error) {
	if s, ok := any(&v).(*string); ok && c.plain {
		*s = region.AsString(payload)
		return v, nil
	}
	return c.decodeByCodec(payload)
}

func (c *Cache[V]) decodeByCodec(payload []byte) (v V, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("decode a %v: panic: %v", reflect.TypeFor[V](), p)
		}
	}()
	decoded, err := c.o.Codec.Decode(payload)
	if err != nil {
		return v, fmt.Errorf("decode a %v: %w", reflect.TypeFor[V](), err)
	}
	return decoded, nil
}

func (c *Cache[V]) encode(v V) ([]byte, error) {
	payload, err := c.o.Codec.Encode(v)
	if err != nil {
		return nil, fmt.Errorf("encode a %v: %w", reflect.TypeFor[V](), err)
	}
	return payload, nil
}
