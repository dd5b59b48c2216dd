package textfile

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// expect reads in one piece and byte by byte, which splits every sequence.
func expect(t *testing.T, input, want string) {
	t.Helper()
	for _, r := range []io.Reader{strings.NewReader(input), iotest.OneByteReader(strings.NewReader(input))} {
		if got, err := io.ReadAll(NewReader(r)); err != nil || string(got) != want {
			t.Errorf("%.60q: got %.60q, %v; want %.60q", input, got, err, want)
		}
	}
}

func TestEncodingsAndLineEnds(t *testing.T) {
	want := "# café 🐕\n\n" + strings.Repeat("long ", 2000) + "\nlast"
	for _, enc := range []encoding.Encoding{
		unicode.UTF8,
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
	} {
		for _, mark := range []string{"", bom} {
			for _, end := range []string{"\n", "\r\n", "\r"} {
				input, err := enc.NewEncoder().String(mark + strings.ReplaceAll(want, "\n", end))
				if err != nil {
					t.Fatal(err)
				}
				expect(t, input, want)
			}
		}
	}
}

func TestOnlyLeadingMarksGo(t *testing.T) {
	expect(t, bom+bom+"a\r\n"+bom+"b"+bom+"\n", "a\nb"+bom+"\n")
}

func TestOtherBytesPass(t *testing.T) {
	for _, s := range []string{"", "a", "abc", "caf\xe9\n", "\xef\xbb", "\xefa", "\x00\x00\x00\x00"} {
		expect(t, s, s)
	}
}

func TestReadErrorsPass(t *testing.T) {
	for _, head := range []string{"", "ab", "abcdef"} {
		_, err := io.ReadAll(NewReader(io.MultiReader(strings.NewReader(head), iotest.ErrReader(io.ErrClosedPipe))))
		if !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("after %q: got %v", head, err)
		}
	}
}
