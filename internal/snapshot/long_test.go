package snapshot

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// read returns the entries of a text as a dump has them.
func read(t testing.TB, text string) (entries string, err error) {
	err = source{name: "f", maxLine: noLimit}.each(strings.NewReader(text), func(_ int, r *record) error {
		entries += encoded(t, r)
		return nil
	})
	return entries, err
}

// FuzzLongLinesReadAsShortOnes pads a line until it is streamed. The filler puts
// the end of a piece at every place in the value.
func FuzzLongLinesReadAsShortOnes(f *testing.F) {
	for _, value := range []string{
		`"a"`, `"é🐕\ud83d\udc15\\ud800\n\"\u00e9"`, `"\ud800"`, `"\udc00\udc00\udc00\udc00\udc00\udc00"`, `"\x"`, `"\u12"`, "\"\xff\"", "\"\t\"", `"a`, `"a"x`,
		`[ "a,]" , -0.5e3,{"base64":"AP8="},{"number":"NaN"} ]`, `[]`, `[1,]`, `[1 2]`, `[01]`, `[true]`, `[[1]]`, `[{"a":1}]`, `[1`, `[9007199254740993]`,
		`{ "base64" : "AP\n8\/AA==" }`, `{"base64":"AA==AA=="}`, `{"base64":"AAA"}`, `{"base64":"*"}`, `{"base64":"AAAA","x":1}`, `8`, `true`,
	} {
		f.Add(value, uint8(0))
	}
	for shift := range uint8(24) {
		f.Add(`"é🐕\ud83d\udc15\\\""`, shift)
	}
	f.Fuzz(func(t *testing.T, value string, shift uint8) {
		if strings.ContainsAny(value, "\r\n") {
			return
		}
		value = strings.Replace(value, `"é`, `"`+strings.Repeat("x", piece-int(shift))+"é", 1)
		line := `{"key":"k", "value": ` + value + `,"pinned":true`
		want, wantErr := read(t, line+"}")
		got, err := read(t, line+strings.Repeat(" ", shortLine)+"}")
		if got != want || (err == nil) != (wantErr == nil) {
			t.Fatalf("%.100s\nlong:  %.100q, %v\nshort: %.100q, %v", value, got, err, want, wantErr)
		}
	})
}

func TestLongValuesComeBackWhole(t *testing.T) {
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	text := func(size int, pieces ...string) dict.Value {
		var b strings.Builder
		for b.Len() < size {
			b.WriteString(pieces[rng.IntN(len(pieces))])
		}
		return dict.String(b.String())
	}
	escapes := []string{"a", `"`, `\`, "\n", "\x1b", "é", "🐕", "\U000e0001"}
	d := newDict(t, 8<<20)
	must(t, d.SafeSet("text", text(shortLine*2/3, escapes...), dict.Flags(3)))
	must(t, d.SafeSet("binary", text(shortLine+1, "\x00", "\xff", "a"), dict.Pinned()))
	must(t, d.SafeSet(strings.Repeat("\x03", dict.MaxKeyLen), dict.String(strings.Repeat("a", aroundValue*3/4))))
	for i := range 1000 {
		v := []dict.Value{dict.Number(rng.NormFloat64()), text(40, escapes...), text(40, "\xff", "a")}[i%3]
		if i%500 == 0 {
			v = text(3*piece, []string{"\x00", "🐕"}[i/500%2], "a", "\t")
		}
		_, err := d.RPush("list", v, dict.Pinned())
		must(t, err)
	}
	want, path := contents(t, d), filepath.Join(t.TempDir(), "state")
	_, err := stateAt(path).Save(t.Context(), d)
	must(t, err)
	restored, loaded := newDict(t, 8<<20), newDict(t, 8<<20)
	_, err = stateAt(path).Restore(t.Context(), restored)
	must(t, err)
	wantContents(t, restored, want)

	data, err := os.ReadFile(path)
	must(t, err)
	indented := strings.ReplaceAll(string(data), "\n", " \r\n\t")
	_, err = Load(t.Context(), "pipe", io.MultiReader(strings.NewReader(indented)), loaded, Hooks{})
	must(t, err)
	wantContents(t, loaded, want)

	_, line, _ := strings.Cut(string(data), `{"key":"\u0003`)
	_, err = loadText(loaded, `{"key":"\u0003`+strings.Replace(line, "aaaa", "aaba", 1))
	wantError(t, err, "checksum")
}

func allocated(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestAValueLargerThanTheZoneIsNotHeld(t *testing.T) {
	d := newDict(t, 64<<10)
	file := strings.NewReader(`{"key":"big","value":"` + strings.Repeat("x", 8<<20) + `"}` + "\n" + jim)
	if n := allocated(func() {
		if report, err := Load(t.Context(), "f", file, d, Hooks{}); err != nil || report != (Report{Stored: 1, Unfit: 1}) {
			t.Errorf("report %+v, %v", report, err)
		}
	}); n > 6<<20 {
		t.Errorf("%d bytes were allocated", n)
	}
}

// A spy is a file that reports each read.
type spy struct {
	*strings.Reader
	reading func()
}

func (s spy) ReadAt(p []byte, off int64) (int, error) {
	s.reading()
	return s.Reader.ReadAt(p, off)
}

func TestAListIsStreamed(t *testing.T) {
	const n = 30_000
	d := newDict(t, 16<<20)
	text := `{"key":"q","value":[` + strings.Repeat(`"`+strings.Repeat("x", 100)+`",`, n-1) + `0],"ttl":3600}`
	before, reads := liveHeap(), 0
	_, err := Load(t.Context(), "f", spy{strings.NewReader(text), func() {
		if reads++; reads%400 == 0 && liveHeap()-before > 2<<20 {
			t.Errorf("%d bytes are held", liveHeap()-before)
		}
	}}, d, Hooks{})
	if length, _ := d.LLen("q"); err != nil || length != n || reads < 1000 {
		t.Errorf("%d elements after %d reads, %v", length, reads, err)
	}
}

func TestAListIsDumpedWithLittleMemory(t *testing.T) {
	const n = 30_000
	d := newDict(t, 4<<20)
	var err error
	for range n {
		_, err = d.RPush("q", dict.Number(1))
		must(t, err)
	}
	if bytes := allocated(func() { _, err = Dump(io.Discard, d, "", nil) }); err != nil || bytes > 100*n {
		t.Errorf("a dump allocated %d bytes an element, %v", bytes/n, err)
	}
}

func TestAnInterruptedListIsTakenBack(t *testing.T) {
	d := newDict(t, 4<<20)
	_, err := loadText(d, `{"key":"q","value":["old"]}`)
	must(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	text := jim + fmt.Sprintf(`{"key":"q","value":[%s0]}`, strings.Repeat(`"0123456789abcdef",`, 30_000))
	report, err := Load(ctx, "f", spy{strings.NewReader(text), func() {
		if length, _ := d.LLen("q"); length > 1 {
			cancel()
		}
	}}, d, Hooks{})
	if !errors.Is(err, context.Canceled) || report != (Report{Stored: 1}) {
		t.Errorf("report %+v, %v", report, err)
	}
	wantContents(t, d, map[string]string{"Jim": "8", "q": `list "old"`})
}
