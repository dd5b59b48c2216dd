package shmprom

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"

	dto "github.com/prometheus/client_model/go"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/shdict/shdict/dict"
)

// Figures are stored as a zlib stream of families. Numbers are protobuf's varints, and a
// string has its length first. A family or a series may come twice, and is then added up.
//
//	family   | name | type | help | unit | count | count × series
//	series   | labels | ended | value
//	labels   a string of | name | value | ..., sorted by name
//	value    a string with Prometheus's protobuf message Metric, without labels
//
// Labels stand apart so that a scrape can match series without parsing them.

func appendLabel(b []byte, name, value string) []byte {
	return protowire.AppendString(protowire.AppendString(b, name), value)
}

// encodeLabels leaves out empty labels. To Prometheus they are the same as none, so a program
// that has added one must not make a second series.
func encodeLabels(labels []*dto.LabelPair) string {
	byName := func(a, b *dto.LabelPair) int { return strings.Compare(a.GetName(), b.GetName()) }
	if !slices.IsSortedFunc(labels, byName) {
		labels = slices.SortedFunc(slices.Values(labels), byName)
	}
	b := make([]byte, 0, 256)
	for _, l := range labels {
		if l.GetValue() != "" {
			b = appendLabel(b, l.GetName(), l.GetValue())
		}
	}
	return string(b)
}

func parseLabels(encoded string) (labels []*dto.LabelPair) {
	for r := (reader{rest: []byte(encoded)}); len(r.rest) > 0; {
		labels = append(labels, &dto.LabelPair{Name: new(string(r.bytes())), Value: new(string(r.bytes()))})
	}
	return labels
}

// encode appends f to b, uncompressed.
func (f figures) encode(b []byte) []byte {
	var value []byte
	for key, fam := range f {
		b = protowire.AppendVarint(protowire.AppendString(b, key.name), uint64(key.kind))
		b = protowire.AppendString(protowire.AppendString(b, fam.help), fam.unit)
		b = protowire.AppendVarint(b, uint64(len(fam.series)))
		for _, labels := range slices.Sorted(maps.Keys(fam.series)) { // which compresses better
			s := fam.series[labels]
			s.roundUp()
			value, _ = proto.MarshalOptions{}.MarshalAppend(value[:0], s.value) // any Metric is valid
			b = protowire.AppendBytes(protowire.AppendVarint(protowire.AppendString(b, labels), uint64(s.ended)), value)
		}
	}
	return b
}

var compressors = sync.Pool{New: func() any {
	w, _ := zlib.NewWriterLevel(nil, zlib.BestSpeed) // the level is valid
	return w
}}

func compress(b []byte) []byte {
	var out bytes.Buffer
	w := compressors.Get().(*zlib.Writer)
	defer compressors.Put(w)
	w.Reset(&out)
	_, _ = w.Write(b) // a Buffer takes anything
	_ = w.Close()
	return out.Bytes()
}

// decode calls visit for each family, and the function that this returns for each of its series.
func decode(stored []byte, visit func(key familyKey, help, unit string) func(labels string, s *series)) error {
	if len(stored) == 0 {
		return nil
	}
	var plain bytes.Buffer
	z, err := zlib.NewReader(bytes.NewReader(stored))
	if err == nil {
		_, err = io.Copy(&plain, z)
	}
	r := reader{plain.Bytes(), err}
	for len(r.rest) > 0 && r.err == nil {
		each := visit(familyKey{string(r.bytes()), dto.MetricType(r.number())}, string(r.bytes()), string(r.bytes()))
		for n := r.number(); n > 0 && r.err == nil; n-- {
			labels, s := string(r.bytes()), &series{ended: int64(r.number()), value: new(dto.Metric)}
			if value := r.bytes(); r.err == nil {
				r.err = proto.Unmarshal(value, s.value)
			}
			each(labels, s)
		}
	}
	if r.err != nil {
		return fmt.Errorf("%w: the stored figures do not decode: %w", dict.ErrCorrupt, r.err)
	}
	return nil
}

// A reader returns zeros after its first error.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) number() uint64 {
	v, n := protowire.ConsumeVarint(r.rest)
	r.skip(n)
	return v
}

func (r *reader) bytes() []byte {
	v, n := protowire.ConsumeBytes(r.rest)
	r.skip(n)
	return v
}

func (r *reader) skip(n int) {
	if n < 0 {
		r.rest, r.err = nil, protowire.ParseError(n)
	} else {
		r.rest = r.rest[n:]
	}
}
