package snapshot

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/shdict/shdict/dict"
)

func TestARestartKeepsTheWarmth(t *testing.T) {
	const size, warm = 1 << 20, 2000
	key := func(prefix string, i int) string { return fmt.Sprintf("%s%015d", prefix, i) }
	for _, c := range []dict.Config{{Size: size}, {Size: size, LazyLRU: true}, {Size: size, S3FIFO: true}, {Size: size, Shards: 4}} {
		before, _ := dict.New(c)
		c.Size -= size / 50 // and so has to leave some out
		after, _ := dict.New(c)
		n := 0
		for ; before.SafeSet(key("k", n), dict.Number(0)) == nil; n++ {
		}
		for i := range warm {
			_, _ = before.Get(key("k", 5*i))
		}
		state := State{Path: filepath.Join(t.TempDir(), "state"), Evicts: true}
		if _, err := state.Save(t.Context(), before); err != nil {
			t.Fatal(err)
		}
		r, err := state.Restore(t.Context(), after)
		if st, _ := after.Stats(); err != nil || r.Stored != int(st.Entries) || r.Stored+r.Unfit != n {
			t.Fatalf("%+v, %v, for %d entries of %d", r, err, st.Entries, n)
		}
		writes := n * 2 / 3
		if c.S3FIFO { // keys that are used once never displace them
			writes = 3 * n
		}
		for i := range writes {
			_, _ = after.Set(key("n", i), dict.Number(0))
		}
		kept := 0
		for i := range warm {
			if _, err := after.TTL(key("k", 5*i)); err == nil {
				kept++
			}
		}
		if kept != warm {
			t.Errorf("%+v: %d of the %d warmest keys are left", c, kept, warm)
		}
	}
}
