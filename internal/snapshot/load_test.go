package snapshot

import (
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/shdict/shdict/dict"
)

const (
	header = `{"format":"shdict","version":1}` + "\n"
	jim    = `{"key":"Jim","value":8}` + "\n"
	end1   = `{"end":true,"entries":1}` + "\n"
)

func TestFilesWrittenByHand(t *testing.T) {
	_, clean := fixture(t, "by-hand.jsonl")
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(crlf)
	must(t, err)
	for name, text := range map[string]string{
		"clean": clean, "CRLF": crlf, "UTF-16": utf16, "mark": "\ufeff" + clean, "no last newline": strings.TrimSpace(clean),
		"blank lines": "\n" + strings.ReplaceAll(clean, "\n", " \n\t\n  "),
		"escapes":     strings.NewReplacer("é", `\u00e9`, `"key"`, `"k\u0065y"`).Replace(clean),
		"nulls":       strings.Replace(clean, "8}", `8.0, "ttl": null, "flags": null, "pinned": null, "expires": null}`, 1),
		"odd saved":   `{"format":"shdict","version":1,"saved":{"a":"\ud800","a":1}}` + "\n" + jim + end1 + clean,
		"long blanks": strings.Replace(clean, `"park",`, `"park",`+strings.Repeat(" ", 2*aroundValue), 1),
		"twice":       clean + "\ufeff" + clean,
		"two dumps":   header + jim + end1 + header + jim + end1 + clean,
	} {
		t.Run(name, func(t *testing.T) {
			d := newDict(t, 64<<10)
			_, err := loadText(d, text)
			must(t, err)
			wantContents(t, d, map[string]string{
				"Jim": "8", "Zoë": `"café, 1.5 km" flags=3`, "good": "true pinned", "walks": `list "park" 2.5`, "session": `"abc" expires`,
			})
		})
	}
}

func TestLessCommonForms(t *testing.T) {
	d := newDict(t, 64<<10)
	_, err := loadText(d, `{ "value" : [ "a,:]" , -0 ] , "key" : 42 }
		{"key":"pair","value":"\ud83d\udc15\ufffd\\ud800","ttl":0,"flags":3.0}
		{"key":"big","value":100000000000000000000000}
		{"key":"nan","value":{"number":"NaN"}}`)
	must(t, err)
	wantContents(t, d, map[string]string{"42": `list "a,:]" -0`, "pair": `"🐕�\\ud800" flags=3`, "big": "1e+23", "nan": "NaN:7ff8000000000001"})
}

func TestTimesAsProgramsWriteThem(t *testing.T) {
	want := time.Date(2200, 1, 2, 3, 4, 5, 0, time.UTC)
	for _, text := range []string{
		"2200-01-02T03:04:05Z", "2200-01-02t03:04:05.000z", "2200-01-02 03:04:05+00", "2200-01-02 08:34:05+05:30",
		"2200-01-01T22:04:05-0500", "2200-01-02 04:04:05 +0100",
	} {
		got, err := (&fields{expires: raw(`"` + text + `"`)}).expiry()
		if err != nil || !got.Equal(want) {
			t.Errorf("%s: got %v, %v", text, got, err)
		}
	}
}

var badLines = map[string]string{
	`Jim`:                                    "not a JSON object",
	`Jim,8`:                                  "seems to be CSV",
	"Jim\t8":                                 "seems to be tab-separated",
	`{"Jim":8,"Rex":3}`:                      "seems to be a plain JSON object",
	`{"key":"a","value":9007199254740993.0}`: "more digits than a float64 keeps",
	`[{"key":"a","value":1}]`:                "a JSON array",
	`{`:                                      "jq -c",
	`{"key":"a","val`:                        "cut off",
	`{'key':'a'}`:                            `invalid JSON at "'key'`,
	`{"key":"a","value":NaN}`:                `invalid JSON at "NaN}": write {"number":"NaN"}`,
	`{"key":"a","value":1,}`:                 "a comma with nothing after it",
	`{"key":"a","value":-Infinity}`:          `{"number":"-Infinity"}`,
	`{"key":"a","value":1} {}`:               "invalid JSON",
	"{\"key\":\"caf\xe9\",\"value\":1}":      "not UTF-8",
	"\x00\x00":                               "a zero byte",
	`{}`:                                     `"key" is missing`,
	`{"key":"a"}`:                            `"value" is missing`,
	`{"key":"a","value":1,"tll":5}`:          `unknown field "tll"`,
	`{"Key":"a","value":1}`:                  `unknown field "Key"`,
	`{"key":"a","value":1,"value":2}`:        `"value" is given twice`,
	`{"key":"","value":1}`:                   "empty key",
	`{"key":1.5,"value":1}`:                  "key: 1.5 is not a string",
	`{"key":null,"value":1}`:                 "key: null is not a string",
	`{"key":"\ud800","value":1}`:             "half of a surrogate pair",
	`{"key":"a","value":"\udc00\ud800"}`:     "half of a surrogate pair",
	`{"key":"a","value":null}`:               "null cannot be stored",
	`{"key":"a","value":{"age":3}}`:          "put JSON text inside a string",
	`{"key":"a","value":{}}`:                 "put JSON text inside a string",
	`{"key":"a","value":{"base64":"*"}}`:     "illegal base64",
	`{"key":"a","value":1e999}`:              "out of range",
	`{"key":"a","value":[]}`:                 "cannot be empty",
	`{"key":"a","value":[1,true]}`:           "only strings and numbers",
	`{"key":"a","value":[[1]]}`:              "only strings and numbers",
	`{"key":"a","value":[1],"flags":1}`:      "a list has none",
	`{"key":"a","value":1,"flags":-1}`:       "flags: -1 is not",
	`{"key":"a","value":1,"flags":1.5}`:      "flags: 1.5 is not",
	`{"key":"a","value":1,"ttl":-1}`:         "cannot be negative",
	`{"key":"a","value":1,"ttl":"5 min"}`:    `ttl: invalid time "5 min"`,
	`{"key":"a","value":1,"ttl":1e12}`:       "the longest is 292 years",
	`{"key":"a","value":1,"pinned":1}`:       "not true or false",
	`{"key":"a","value":1,"crc":"0"}`:        "checksum",
	`{"end":true,"entries":2}`:               "the trailer counts 2 entries, but there are 1",
	`{"format":"csv","version":1}`:           `the format is "csv"`,
	`{"format":"shdict"}`:                    "no valid version",

	`{"zstd":1,"format":"shdict","version":2}`:               "version 2 is newer",
	`{"key":"a","value":9007199254740993}`:                   "more digits than a float64 keeps",
	`{"key":"a","value":{"number":"NaN","bits":"1"}}`:        "not the bits of a NaN",
	`{"key":"a","value":1,"expires":"2030-01-02 15:04"}`:     "not a time with its zone",
	`{"key":"a","value":1,"ttl":1,"expires":"x"}`:            "not both",
	`{"key":"` + strings.Repeat("k", 65536) + `","value":1}`: "key too long",
}

func TestBadLineIsNamedAndNothingIsStored(t *testing.T) {
	d := newDict(t, 64<<10)
	for line, want := range badLines {
		_, err := loadText(d, jim+"\n"+line+"\n"+jim)
		wantError(t, err, "f:3: ")
		wantError(t, err, want)
		wantContents(t, d, nil)
	}
}

func TestEveryCutIsDetected(t *testing.T) {
	_, whole := fixture(t, "v1.jsonl")
	d := newDict(t, 64<<10)
	for n := range len(whole) - 1 { // the last newline is optional
		_, err := loadText(d, whole[:n])
		wantError(t, err, fmt.Sprintf("f:%d: ", 1+strings.Count(whole[:max(0, n-1)], "\n")))
	}
	_, err := loadText(d, header+jim+header+jim+end1)
	wantError(t, err, "f:3: a second header: the dump that starts on line 1 is cut off")
	wantContents(t, d, nil)
}

type endless byte

func (b endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(b)
	}
	return len(p), nil
}

func TestEndlessInputIsRefused(t *testing.T) {
	wantError(t, source{name: "f", maxLine: 1 << 20}.each(io.MultiReader(strings.NewReader(`{"value":"`), endless('x')), nil), "f:1: value: the line is longer than 1 MiB")
	wantError(t, stateSource("f", 0).each(endless('{'), nil), "f:1: invalid JSON")
	for start, b := range map[string]endless{`{"key":"`: 'k', `{"key":"k","value":[1`: '1', `{"value":"x",`: ' ', `{"value":"x"}`: ' ', `{"value":{"`: 'x'} {
		wantError(t, stateSource("f", 0).each(io.MultiReader(strings.NewReader(start), b), nil), "over 1 MiB of the line is not")
	}
	wantError(t, stateSource("f", 0).each(io.MultiReader(strings.NewReader(`{"Jim":"`), endless('x')), nil), "seems to be a plain JSON object")
	wantError(t, stateSource("f", 0).each(endless(' '), nil), "white space")
	wantError(t, stateSource("f", 0).each(endless('['), nil), "f:1: a JSON array")
	_, err := Load(t.Context(), "f", endless(0), newDict(t, 64<<10), Hooks{})
	wantError(t, err, "f:1: a zero byte")
}

func TestLoadStartsAtTheFilesPosition(t *testing.T) {
	in, d := strings.NewReader("title\n"+jim), newDict(t, 64<<10)
	_, err := in.Seek(6, io.SeekStart)
	must(t, err)
	_, err = Load(t.Context(), "f", in, d, Hooks{})
	must(t, err)
	wantContents(t, d, map[string]string{"Jim": "8"})
}

func TestFullZoneEvictsNothingAndReportsTheRest(t *testing.T) {
	d := newDict(t, 64<<10)
	must(t, d.SafeSet("resident", dict.Number(1)))
	var file strings.Builder
	for i := range 200 {
		fmt.Fprintf(&file, `{"key":"%d","value":"%01000d"}`+"\n", i+1, 0)
	}
	unfit := map[string]int{}
	report, err := Load(t.Context(), "f", strings.NewReader(file.String()), d, Hooks{Unfit: func(line int, key string, _ error) { unfit[key] = line }})
	must(t, err)
	got := contents(t, d)
	if got["resident"] != "1" || report.Stored == 0 || report.Unfit == 0 || report != (Report{Stored: len(got) - 1, Unfit: len(unfit)}) {
		t.Errorf("report %+v, %d named, %d present", report, len(unfit), len(got))
	}
	for line := 1; line <= 200; line++ {
		if key := fmt.Sprint(line); (got[key] != "") == (unfit[key] == line) {
			t.Errorf("line %d must be either stored or reported", line)
		}
	}
}

func TestListReplacesItsKeyWholeOrNotAtAll(t *testing.T) {
	d := newDict(t, 64<<10)
	lists := func(elements string) (text string) {
		for _, key := range []string{"list", "text", "new"} {
			text += fmt.Sprintf(`{"key":%q,"value":[%s]}`+"\n", key, elements)
		}
		return text
	}
	_, err := loadText(d, `{"key":"list","value":[1,2],"ttl":3600,"pinned":true}`+"\n"+`{"key":"text","value":"a","flags":7}`)
	must(t, err)
	report, err := loadText(d, lists(strings.Repeat(fmt.Sprintf(`"%01000d",`, 0), 100)+"0"))
	if err != nil || report != (Report{Unfit: 3}) {
		t.Errorf("report %+v, %v", report, err)
	}
	wantContents(t, d, map[string]string{"list": "list 1 2 expires pinned", "text": `"a" flags=7`})

	_, err = loadText(d, lists("3"))
	must(t, err)
	wantContents(t, d, map[string]string{"list": "list 3", "text": "list 3", "new": "list 3"})
}

// encoded returns the line of an entry that has been read.
func encoded(t testing.TB, r *record) string {
	t.Helper()
	whole := record{key: r.key, flags: r.flags, expires: r.expires, pinned: r.pinned}
	must(t, r.each(func(v dict.Value) error {
		if whole.value = v; r.isList() {
			whole.list = append(whole.list, v)
		}
		return nil
	}))
	var line strings.Builder
	must(t, (&Encoder{w: &line}).entry(&whole))
	return line.String()
}

// FuzzRead checks that whatever is accepted is written in a form that reads back
// as the same entry.
func FuzzRead(f *testing.F) {
	for line := range badLines {
		f.Add(line[:min(len(line), 200)])
	}
	for _, name := range []string{"v1.jsonl", "by-hand.jsonl"} {
		_, text := fixture(f, name)
		for line := range strings.Lines(text) {
			f.Add(line)
		}
	}
	src := source{name: "f", maxLine: 1 << 20}
	f.Fuzz(func(t *testing.T, text string) {
		err := src.each(strings.NewReader(text), func(_ int, r *record) error {
			line, again := encoded(t, r), ""
			must(t, src.each(strings.NewReader(line), func(_ int, r *record) error {
				again = encoded(t, r)
				return nil
			}))
			if again != line {
				t.Fatalf("%s was read back as %s", line, again)
			}
			return nil
		})
		if err != nil && (!strings.HasPrefix(err.Error(), "f:") || strings.ContainsAny(err.Error(), "\x1b\n")) {
			t.Fatalf("malformed error %q", err)
		}
	})
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

// The file is 8 MB, and comes through a pipe, which Load cannot read twice.
func TestMemoryDoesNotFollowTheFile(t *testing.T) {
	const n = 4000
	from, to := newDict(t, 16<<20), newDict(t, 16<<20)
	for i := range n {
		must(t, from.SafeSet(fmt.Sprint(i), dict.String(strings.Repeat("v", 2000))))
	}
	before := liveHeap()
	measure := func(done int) {
		if done != n {
			return
		}
		if grown := liveHeap() - before; grown > 2<<20 {
			t.Errorf("%d bytes are held at the last entry", grown)
		}
	}
	r, w := io.Pipe()
	go func() {
		_, err := Dump(w, from, "", measure)
		w.CloseWithError(err)
	}()
	report, err := Load(t.Context(), "pipe", r, to, Hooks{Progress: func(done, _ int) { measure(done) }})
	if err != nil || report.Stored != n {
		t.Errorf("report %+v, %v", report, err)
	}
}
