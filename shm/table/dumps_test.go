package table_test

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/dump"
	"github.com/shdict/shdict/internal/announce"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/snapshot"
	"github.com/shdict/shdict/shm/table"
)

// dumpOf returns the lines of a dump's entries. They load in any order and number.
func dumpOf(d *dict.Dict) []string {
	var b bytes.Buffer
	must(dump.Write(&b, d))
	lines := slices.Collect(strings.Lines(b.String()))
	return lines[1 : len(lines)-1]
}

func load(d *dict.Dict, lines []string) *dict.Dict {
	must(dump.Read(strings.NewReader(strings.Join(lines, "")), d))
	return d
}

func without(lines []string, text string) []string {
	return slices.DeleteFunc(slices.Clone(lines), func(line string) bool { return strings.Contains(line, text) })
}

// interrupted is a writer that calls a function in its nth Write.
type interrupted struct {
	bytes.Buffer
	n  int
	by func()
}

func (w *interrupted) Write(p []byte) (int, error) {
	if w.n--; w.n == 0 {
		w.by()
	}
	return w.Buffer.Write(p)
}

func TestATableComesBackWholeWhereverReplaceOvertakesASave(t *testing.T) {
	const n = 300
	old, latest := strings.Repeat("o", 1000), strings.Repeat("n", 1000)
	for round := range 16 { // the head's place in a dump depends on the zone's seed
		d := newDict(2 << 20)
		reader := routes(d)
		check(reader.Replace(background, fill(n, old)))
		wantWhole(t, reader, n, old)
		w := &interrupted{n: 1 + round%4, by: func() { check(routes(d).Replace(background, fill(n, latest))) }}
		must(dump.Write(w, d))
		restored := newDict(2 << 20)
		must(dump.Read(w, restored))
		if got, err := whole(routes(restored), n); err != nil || w.n > 0 {
			t.Fatalf("got %.9q, %v", got, err)
		}
		if v := must(reader.Get("0")); v != latest {
			t.Fatal("a reader keeps to the version that was left for the save")
		}
		for _, d := range []*dict.Dict{d, restored} {
			check(routes(d).Replace(background, fill(1, "small")))
			wantEntries(t, d, 2)
		}
	}
}

func TestAStateFileSavedInsideAReplaceHasTheOldVersion(t *testing.T) {
	d, restored, path := newDict(1<<20), newDict(1<<20), filepath.Join(t.TempDir(), "state")
	check(routes(d).Replace(background, fill(10, "old")))
	check(routes(d).Replace(background, func(put put) error {
		check(fill(10, "new")(put))
		must(dump.Save(path, d))
		return nil
	}))
	must(dump.Load(path, restored))
	wantWhole(t, routes(restored), 10, "old")

	// Only the first handle has to count the rows.
	before := must(restored.Stats()).Writes
	if wantWhole(t, routes(restored), 10, "old"); must(restored.Stats()).Writes != before {
		t.Error("a second handle has restored the table again")
	}
}

func TestSavesBesideEndlessReplacesAreWholeOrSaySo(t *testing.T) {
	d, path := newDict(1<<20), filepath.Join(t.TempDir(), "state")
	check(routes(d).Replace(background, fill(200, "0")))
	var replacing sync.WaitGroup
	replacing.Go(func() {
		for i := 0; routes(d).Replace(background, fill(200, strings.Repeat("v", i%7))) == nil; i++ {
		}
	})
	for range testenv.Scale(20) {
		restored := newDict(1 << 20)
		must(dump.Save(path, d))
		must(dump.Load(path, restored))
		if _, err := whole(routes(restored), 200); err != nil && !errors.Is(err, table.ErrNotPublished) {
			t.Error(err)
		}
	}
	d.Close()
	replacing.Wait()
}

func TestAPartOfATableIsNoTable(t *testing.T) {
	d := newDict(1 << 20)
	check(routes(d).Replace(background, fill(0, ""))) // which is whole in any dump
	check(routes(d).Replace(background, fill(5, "right")))
	all := dumpOf(d)
	changed := slices.Clone(all)
	row := slices.IndexFunc(all, func(line string) bool { return strings.Contains(line, "right") })
	changed[row] = strings.Replace(all[row], "right", "wrong", 1)

	for name, lines := range map[string][]string{
		"no head": without(all, ":head"), "no rows": without(all, "right"), "one less": without(all, `:3"`), "one changed": changed,
	} {
		t.Run(name, func(t *testing.T) {
			tb := routes(load(newDict(1<<20), lines))
			wantNotPublished(t, tb)
			check(tb.Replace(background, fill(2, "again")))
			wantWhole(t, tb, 2, "again")
		})
	}
	t.Run("still loading", func(t *testing.T) {
		restored := load(newDict(1<<20), without(all, `:3"`))
		tb := routes(restored)
		wantNotPublished(t, tb)
		load(restored, all)
		testenv.Eventually(t, "the table is there", func() bool { v, _ := whole(tb, 5); return v == "right" })
	})
}

func TestAReaderDuringALoadDoesNotKeepTheOldVersion(t *testing.T) {
	d := newDict(1 << 20)
	check(routes(d).Replace(background, fill(5, "old")))
	replica := load(newDict(1<<20), dumpOf(d))
	tb := routes(replica)
	wantWhole(t, tb, 5, "old")
	endSave := announce.Save.Begin(d) // so that the head names both versions
	check(routes(d).Replace(background, fill(5, "new")))
	endSave()

	all := dumpOf(d)
	headFirst := strings.Join(append(without(all, "new"), without(without(all, "old"), ":head")...), "")
	must(snapshot.Load(background, "dump", strings.NewReader(headFirst), replica, snapshot.Hooks{
		Progress: func(int, int) { _, _ = routes(replica).Get("0") },
	}))
	wantWhole(t, tb, 5, "new")
}

func TestADumpLoadedOverARunningTableIsChecked(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDict(1 << 20)
		tb := routes(d)
		check(tb.Replace(background, fill(5, "old")))
		saved := dumpOf(d)
		check(tb.Replace(background, fill(5, "new")))
		wantWhole(t, tb, 5, "new")
		load(d, without(saved, `:3"`))
		wantNotPublished(t, tb)

		load(d, saved)
		check(routes(d).Replace(background, func(put put) error {
			wantWhole(t, tb, 5, "old") // this stamps the head again
			return fill(5, "newer")(put)
		}))
		wantWhole(t, tb, 5, "newer")
		wantEntries(t, d, 6)

		saved = dumpOf(d) // with the very head that tb knows
		check(d.FlushAll())
		wantNotPublished(t, tb)
		load(d, without(saved, `:3"`))
		wantNotPublished(t, tb)
	})
}

// The file has the stored format, which every later release has to read. It was saved during
// a Replace, and only its previous version is whole.
func TestTheStoredFormat(t *testing.T) {
	d := newDict(1 << 20)
	must(dump.Read(bytes.NewReader(must(os.ReadFile("testdata/v1.jsonl"))), d))
	wantWhole(t, routes(d), 3, "old")
}
