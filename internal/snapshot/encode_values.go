package snapshot

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/shdict/shdict/dict"
)

// JSON returns a value as a dump has it. The form is exact, and holds nothing that a
// terminal would act on.
func JSON(v dict.Value) []byte {
	var e Encoder
	e.value(v)
	return e.buf
}

// ListJSON is JSON for a list.
func ListJSON(list []dict.Value) []byte {
	text, _ := new(Encoder).List(list) // with no writer, nothing fails
	return text
}

func (e *Encoder) value(v dict.Value) {
	switch v.Kind() {
	case dict.KindNumber:
		e.buf = e.appendNumber(e.buf, v.Number())
	case dict.KindBool:
		e.buf = strconv.AppendBool(e.buf, v.Bool())
	default:
		e.buf = e.appendString(e.buf, v.String())
	}
	e.buf = e.spill(e.buf)
}

func (e *Encoder) appendNumber(b []byte, f float64) []byte {
	switch abs := math.Abs(f); {
	case math.IsNaN(f):
		return fmt.Appendf(b, `{"number":"NaN","bits":"%016x"}`, math.Float64bits(f))
	case math.IsInf(f, 1):
		return append(b, `{"number":"Infinity"}`...)
	case math.IsInf(f, -1):
		return append(b, `{"number":"-Infinity"}`...)
	case f == 0 && math.Signbit(f):
		return append(b, "-0.0"...) // many parsers read "-0" as the integer 0
	case f == 0 || abs >= 1e-6 && abs < 1e21 && (abs < 1<<53 || !e.exponents):
		return strconv.AppendFloat(b, f, 'f', -1, 64)
	}
	return strconv.AppendFloat(b, f, 'e', -1, 64)
}

// appendString uses base64 for what JSON cannot hold, and for zero bytes, which mark
// binary data and cost six bytes each as escapes.
func (e *Encoder) appendString(b []byte, s string) []byte {
	if !utf8.ValidString(s) || strings.IndexByte(s, 0) >= 0 {
		const unpadded = piece / 3 * 3
		for b = append(b, `{"base64":"`...); len(s) > unpadded; s = s[unpadded:] {
			b = e.spill(base64.StdEncoding.AppendEncode(b, []byte(s[:unpadded])))
		}
		return append(base64.StdEncoding.AppendEncode(b, []byte(s)), `"}`...)
	}
	for b = append(b, '"'); len(s) > piece; {
		n := piece
		for !utf8.RuneStart(s[n]) {
			n--
		}
		b, s = e.spill(appendEscaped(b, s[:n])), s[n:]
	}
	return append(appendEscaped(b, s), '"')
}

func appendEscaped(b []byte, s string) []byte {
	for {
		plain := 0
		for plain < len(s) && s[plain] >= ' ' && s[plain] <= '~' && s[plain] != '"' && s[plain] != '\\' {
			plain++
		}
		if b, s = append(b, s[:plain]...), s[plain:]; s == "" {
			return b
		}
		r, n := utf8.DecodeRuneInString(s)
		switch s = s[n:]; {
		case r == '"' || r == '\\':
			b = append(b, '\\', byte(r))
		case unicode.IsPrint(r):
			b = utf8.AppendRune(b, r)
		case r == '\n':
			b = append(b, `\n`...)
		case r == '\t':
			b = append(b, `\t`...)
		case r == '\r':
			b = append(b, `\r`...)
		default:
			for _, unit := range utf16.AppendRune(make([]uint16, 0, 2), r) {
				b = hex.AppendEncode(append(b, `\u`...), []byte{byte(unit >> 8), byte(unit)})
			}
		}
	}
}
