package config

import (
	"strings"

	"github.com/shdict/shdict/internal/textenc"
)

// skipLua consumes the body of a *_by_lua_block and its closing brace. It knows
// only as much Lua as it takes to tell which braces count.
func (s *scanner) skipLua(open *statement) error {
	for depth := 1; depth > 0; {
		i := strings.IndexAny(s.rest, `{}"'[-`)
		if i < 0 {
			return unclosed(open)
		}
		s.take(i)
		var err error
		switch s.rest[0] {
		case '{':
			depth++
			s.take(1)
		case '}':
			depth--
			s.take(1)
		case '"', '\'':
			s.take(luaStringLen(s.rest))
		case '[':
			err = s.skipLongBracket()
		case '-':
			err = s.skipLuaComment()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// skipLuaComment consumes the comment that starts here, or a minus sign.
func (s *scanner) skipLuaComment() error {
	if !strings.HasPrefix(s.rest, "--") {
		s.take(1)
		return nil
	}
	s.take(2)
	if longBracketLen(s.rest) > 0 {
		return s.skipLongBracket()
	}
	s.takeLine()
	return nil
}

// skipLongBracket consumes the [==[ long string ]==] that starts here, or the
// bracket of an index.
func (s *scanner) skipLongBracket() error {
	n := longBracketLen(s.rest)
	if n == 0 {
		s.take(1)
		return nil
	}
	closing := "]" + s.rest[1:n-1] + "]"
	i := strings.Index(s.rest[n:], closing)
	if i < 0 {
		return s.errorf(s.line, "the Lua long bracket that opens here lacks its %s", textenc.Excerpt(closing))
	}
	s.take(n + i + len(closing))
	return nil
}

// longBracketLen measures the opening long bracket at the start of text, if any.
func longBracketLen(text string) int {
	rest, ok := strings.CutPrefix(text, "[")
	if rest = strings.TrimLeft(rest, "="); !ok || !strings.HasPrefix(rest, "[") {
		return 0
	}
	return len(text) - len(rest) + 1
}

// luaStringLen measures a short string. One that is left open ends with its
// line: whether the Lua is valid is nginx's business.
func luaStringLen(text string) int {
	for i := 1; i < len(text); i++ {
		switch {
		case strings.HasPrefix(text[i:], `\z`): // swallows white space, line ends too
			i = len(text) - len(strings.TrimLeft(text[i+2:], " \t\n")) - 1
		case text[i] == '\\':
			i++
		case text[i] == text[0] || text[i] == '\n':
			return i + 1
		}
	}
	return len(text)
}
