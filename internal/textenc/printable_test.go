package textenc

import (
	"strings"
	"testing"
)

func TestEscapes(t *testing.T) {
	long := strings.Repeat("x", ExcerptLen-1)
	for _, c := range [][2]string{
		{Printable("dög\t\x1b[2J\u009b\u202e\xff\n"), `dög\t\x1b[2J\u009b\u202e\xff\n`},
		{Lines("a;\t# \x1b]0;x\a\r\n\nb"), "a;\t" + `# \x1b]0;x\a\r` + "\n\nb"},
		{Excerpt("a\"\x1b"), `"a\"\x1b"`},
		{Excerpt(long + "y"), `"` + long + `y"`},
		{Excerpt(long + "🐕"), `"` + long + `"...`},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
