package dict_test

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shdict/shdict/dict"
)

func TestPeekIsAGetOfAValuesStart(t *testing.T) {
	for _, c := range []dict.Config{{}, {LazyLRU: true}, {S3FIFO: true}} {
		synctest.Test(t, func(t *testing.T) {
			c.Size = 1 << 20
			d, _ := dict.New(c)
			text, hits := strings.Repeat("0123456789abc", 10_000), uint64(0)
			for _, key := range []string{"Jim", text[:9000]} {
				for _, size := range []int{0, 15, 16, 17, 1000, len(text)} {
					if _, err := d.Set(key, dict.String(text[:size]), dict.Flags(8), dict.TTL(time.Second)); err != nil {
						t.Fatal(err)
					}
					for _, room := range []int{0, 16, 5000, len(text)} {
						it, n, err := d.Peek(t.Context(), key, make([]byte, 0, room))
						if hits++; it.String() != text[:min(size, room)] || it.Flags != 8 || n != size || err != nil {
							t.Errorf("%+v, %d bytes into %d: %.20q, %d, %v", c, size, room, it, n, err)
						}
					}
				}
			}
			if st, _ := d.Stats(); st.Hits != hits {
				t.Errorf("%+v: %d hits, want %d", c, st.Hits, hits)
			}

			_, _ = d.Set("Jim", dict.String("8"), dict.TTL(time.Second))
			_, _ = d.Set("number", dict.Number(8))
			_, _ = d.RPush("list", dict.Number(8))
			time.Sleep(2 * time.Second)
			for key, want := range map[string]error{"Jim": dict.ErrNotFound, "Rex": dict.ErrNotFound, "list": dict.ErrIsList, "": dict.ErrEmptyKey, "number": nil} {
				if it, n, err := d.Peek(t.Context(), key, nil); !errors.Is(err, want) || n != 0 || (it.Number() == 8) != (want == nil) {
					t.Errorf("%+v, %q: %v, %d, %v", c, key, it, n, err)
				}
			}
		})
	}
}
