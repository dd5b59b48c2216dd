package snapshot

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v\nwant one with %s", err, want)
	}
}

func newDict(t testing.TB, size int64) *dict.Dict {
	t.Helper()
	d, err := dict.New(dict.Config{Size: size, Shards: 1})
	must(t, err)
	t.Cleanup(func() { must(t, d.Check()) })
	return d
}

func fixture(t testing.TB, name string) (path, text string) {
	t.Helper()
	path = filepath.Join(testenv.Root(t), "testdata", "snapshot", name)
	data, err := os.ReadFile(path)
	must(t, err)
	return path, string(data)
}

// describe does not use the encoder, and shows every bit of a number.
func describe(v dict.Value) string {
	switch f := v.Number(); {
	case v.Kind() == dict.KindString:
		return fmt.Sprintf("%q", v.String())
	case v.Kind() == dict.KindNumber && math.IsNaN(f):
		return fmt.Sprintf("NaN:%x", math.Float64bits(f))
	case v.Kind() == dict.KindNumber:
		return fmt.Sprint(f)
	}
	return v.String()
}

func contents(t testing.TB, d *dict.Dict) map[string]string {
	t.Helper()
	all := map[string]string{}
	for e, err := range d.Scan("") {
		must(t, err)
		text := describe(e.Value)
		if e.Value.Kind() == dict.KindList {
			list, err := d.LRange(e.Key, 0, -1)
			must(t, err)
			text = "list"
			for _, v := range list {
				text += " " + describe(v)
			}
		}
		if e.Flags != 0 {
			text += fmt.Sprint(" flags=", e.Flags)
		}
		if e.TTL != 0 {
			text += " expires"
		}
		if e.Pinned {
			text += " pinned"
		}
		all[e.Key] = text
	}
	return all
}

func wantContents(t testing.TB, d *dict.Dict, want map[string]string) {
	t.Helper()
	if got := contents(t, d); !maps.Equal(got, want) {
		t.Errorf("contents:\n got %.60q\nwant %.60q", got, want)
	}
}

func loadText(d *dict.Dict, text string) (Report, error) {
	return Load(context.Background(), "f", strings.NewReader(text), d, Hooks{})
}

func TestABadSeedIsNamed(t *testing.T) {
	_, whole := fixture(t, "v1.jsonl")
	for _, bad := range []string{`"0123"`, `"0123456789abcdeg"`, `123456789012345678`} {
		damaged := strings.Replace(whole, `"0123456789abcdef"`, bad, 1)
		wantError(t, stateSource("f", 0).each(strings.NewReader(damaged), nil), "f:1: the header's seed")
	}
}

// The fixture is a released format: it never changes.
func TestVersion1Fixture(t *testing.T) {
	path, _ := fixture(t, "v1.jsonl")
	d := newDict(t, 1<<20)
	report, err := stateAt(path).Restore(t.Context(), d)
	must(t, err)
	if seed := stateAt(path).Header().Seed; report != (Report{Stored: 14, Expired: 1}) || seed != 0x0123456789abcdef {
		t.Errorf("report %+v, seed %x", report, seed)
	}
	wantContents(t, d, map[string]string{
		"Jim": "8", "name": `"Rex \"the\" dög 🐕\n\x1b" flags=4294967295`, "empty": `""`, "good": "true pinned", "bad": "false",
		"\x00\xff": `"\x80\x81\x00"`, "half": "0.5", "tiny": "5e-324", "minus zero": "-0", "inf": "+Inf", "minus inf": "-Inf",
		"nan": "NaN:fff8000000000abc", "walks": `list "park" 2 "\xff" expires pinned`, "session": `"live" expires`,
	})
}

func TestSaveWritesTheFixturesLines(t *testing.T) {
	path, want := fixture(t, "v1.jsonl")
	d := newDict(t, 1<<20)
	_, err := stateAt(path).Restore(t.Context(), d)
	must(t, err)
	var out strings.Builder
	_, err = write(&out, d, "", nil, true)
	must(t, err)
	same := 0
	for line := range strings.Lines(out.String()) {
		if strings.Contains(want, line) && !strings.Contains(line, "expires") {
			same++
		}
	}
	if same != 12 {
		t.Errorf("%d of the 12 entries without an expiry are as in the fixture:\n%s", same, &out)
	}
}

func TestRandomRoundTrip(t *testing.T) {
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	pieces := []string{"a", `"`, `\`, `\u`, "\n", "\r", "\x00", "\x1b", "\x7f", "\xff", "\u0085", "\u2028", "\ufeff", "\ufffd", "é", "🐕", "\U000e0001", "}", ",", crcField}
	text := func(least int) (s string) {
		for range least + rng.IntN(5) {
			s += pieces[rng.IntN(len(pieces))]
		}
		return s
	}
	value := func() dict.Value {
		switch rng.IntN(5) {
		case 0:
			return dict.Number(math.Float64frombits(rng.Uint64()))
		case 1:
			return dict.Number(math.Float64frombits(rng.Uint64() | 0x7ff<<52)) // a NaN with a payload
		case 2:
			return dict.Number(float64(rng.Int64() >> rng.IntN(64)))
		}
		return dict.String(text(0))
	}
	d := newDict(t, 1<<20)
	for i := range 2000 {
		key, opts := text(1), []dict.Option{dict.TTL(time.Duration(rng.IntN(2)) * time.Hour)}
		if i%3 == 0 {
			opts = append(opts, dict.Pinned())
		}
		must(t, d.Delete(key))
		if i%5 != 0 {
			must(t, d.SafeSet(key, value(), append(opts, dict.Flags(rng.Uint32()))...))
			continue
		}
		for range 1 + rng.IntN(4) {
			_, err := d.RPush(key, value(), opts...)
			must(t, err)
		}
	}
	must(t, d.SafeSet(strings.Repeat("k", dict.MaxKeyLen), dict.String(strings.Repeat("\x01", 100_000))))
	want := contents(t, d)

	var dump bytes.Buffer
	n, err := Dump(&dump, d, "", nil)
	must(t, err)
	for line := range strings.SplitSeq(strings.TrimSuffix(dump.String(), "\n"), "\n") {
		if !json.Valid([]byte(line)) || strings.ContainsFunc(line, func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Fatalf("not printable JSON: %q", line)
		}
	}
	loaded, restored := newDict(t, 1<<20), newDict(t, 1<<20)
	report, err := Load(t.Context(), "pipe", &dump, loaded, Hooks{})
	must(t, err)
	if n != len(want) || report != (Report{Stored: n}) {
		t.Errorf("%d entries, %d dumped, report %+v", len(want), n, report)
	}
	wantContents(t, loaded, want)

	path := filepath.Join(t.TempDir(), "state")
	_, err = stateAt(path).Save(t.Context(), d)
	must(t, err)
	_, err = stateAt(path).Restore(t.Context(), restored)
	must(t, err)
	wantContents(t, restored, want)
}

func TestExpiryIsWallClockTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start, d := time.Now(), newDict(t, 64<<10)
		deadline := start.Add(time.Hour)
		_, err := loadText(d, fmt.Sprintf(`{"key":"a","value":1,"expires":%q}`+"\n"+`{"key":"b","value":[1],"ttl":3600}`,
			deadline.In(time.FixedZone("", -5*3600)).Format(time.RFC3339Nano)))
		must(t, err)
		var dump strings.Builder
		n, err := Dump(&dump, d, "", nil)
		must(t, err)
		for _, line := range strings.Split(dump.String(), "\n")[1:3] {
			var e struct{ Expires time.Time }
			must(t, json.Unmarshal([]byte(line), &e))
			if n != 2 || !e.Expires.Equal(deadline) {
				t.Errorf("%s: want %v", line, deadline)
			}
		}
	})
}

func TestDumpIsStreamed(t *testing.T) {
	d := newDict(t, 4<<20)
	for i := range 1000 {
		must(t, d.SafeSet(fmt.Sprint(i%2, "-", i), dict.Bytes(bytes.Repeat([]byte("v"), 1000))))
	}
	var out bytes.Buffer
	n, err := Dump(&out, d, "1-", func(n int) {
		if held := n*1000 - out.Len(); held > 100_000 {
			t.Fatalf("%d bytes are held back after %d entries", held, n)
		}
	})
	if err != nil || n != 500 {
		t.Errorf("dumped %d entries, %v", n, err)
	}
}

func TestRepliesHaveTTLsAndExponents(t *testing.T) {
	var out strings.Builder
	e, big := NewReplyEncoder(&out), dict.Number(1<<53)
	must(t, e.Entry(dict.Entry{Key: "a", Value: big, Flags: 3, TTL: 1100 * time.Millisecond, Pinned: true}, nil))
	must(t, e.Entry(dict.Entry{Key: "q"}, []dict.Value{dict.String("x"), dict.Number(1<<53 - 1)}))
	short, err := e.List([]dict.Value{big, dict.String("\xff")})
	must(t, err)
	const want = `{"key":"a","value":9.007199254740992e+15,"flags":3,"ttl":1.1,"pinned":true}
{"key":"q","value":["x",9007199254740991]}
[9.007199254740992e+15,{"base64":"/w=="}]`
	if got := out.String() + string(short); got != want {
		t.Errorf("got %s", got)
	}
	out.Reset()
	text := strings.Repeat("x", 3*piece)
	last, err := e.List([]dict.Value{dict.String(text)})
	if err != nil || len(last) > piece || out.String()+string(last) != `["`+text+`"]` {
		t.Errorf("%d bytes written and %d returned, %v", out.Len(), len(last), err)
	}
}
