package dict_test

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/shdict/shdict/dict"
)

func TestConfigLimits(t *testing.T) {
	for c, want := range map[dict.Config]string{
		{Size: 8 << 10}:                  "",
		{Size: 16 << 30}:                 "",
		{Size: 1 << 40, Shards: 64}:      "",
		{Size: 8<<10 - 1}:                "minimum of 8k",
		{Size: -1}:                       "minimum of 8k",
		{Size: 16<<30 + 1}:               "at least 2 shards",
		{Size: math.MaxInt64}:            "maximum of 1 TiB",
		{Size: 64 << 10, Shards: 16}:     "too small: the minimum is 8k (use at most 8,",
		{Size: 1 << 30, Shards: -1}:      "want 1 to 1024",
		{Size: 1 << 30, Shards: 1 + 1e4}: "want 1 to 1024",
	} {
		if err := c.Validate(); (err == nil) != (want == "") || err != nil && (!errors.Is(err, dict.ErrInvalid) || !strings.Contains(err.Error(), want)) {
			t.Errorf("%+v: got %v, want %q", c, err, want)
		}
	}
}

func TestValues(t *testing.T) {
	for want, v := range map[string]dict.Value{
		"8": dict.Number(8), "0.5": dict.Number(0.5), "-0": dict.Number(math.Copysign(0, -1)), "123456789012": dict.Number(123456789012),
		"1e+21": dict.Number(1e21), "NaN": dict.Number(math.NaN()), "+Inf": dict.Number(math.Inf(1)),
		"true": dict.Bool(true), "false": dict.Bool(false), "number": dict.String("number"), "x": dict.Bytes([]byte("x")), "": {},
	} {
		if v.String() != want || string(v.Bytes()) != want || !v.Equal(v) || v.Equal(dict.String(want)) != (v.Kind() == dict.KindString) {
			t.Errorf("%v of kind %v: want %q", v, v.Kind(), want)
		}
	}
	buf := []byte("abc")
	s := dict.Bytes(buf).String()
	if buf[0] = 'x'; s != "abc" {
		t.Error("a string changed with the buffer it came from")
	}
	v := dict.String(strings.Clone("abc"))
	if v.Bytes()[0] = 'x'; v.String() != "abc" {
		t.Error("Bytes let a string be changed")
	}
}

func TestUpdateRetriesDeletesAndGivesUp(t *testing.T) {
	z, _ := dict.New(dict.Config{Size: 8 << 10})
	has := func() bool { _, err := z.Get("k"); return err == nil }
	var seen []string
	v, err := z.Update("k", func(old dict.Value) (dict.Value, error) {
		if seen = append(seen, old.Kind().String()); len(seen) == 1 {
			_ = z.SafeSet("k", dict.Number(1)) // another writer gets in between
		}
		return dict.Number(old.Number() + 10), nil
	})
	if err != nil || v.Number() != 11 || fmt.Sprint(seen) != "[nil number]" {
		t.Errorf("got %v, %v after seeing %v", v, err, seen)
	}
	refusal := errors.New("no")
	if _, err := z.Update("k", func(dict.Value) (dict.Value, error) { return dict.Value{}, refusal }); !errors.Is(err, refusal) || !has() {
		t.Errorf("got %v", err)
	}
	if _, err := z.Update("k", func(dict.Value) (dict.Value, error) { return dict.Value{}, nil }); err != nil || has() {
		t.Errorf("got %v, and the key stays", err)
	}
}
