package announce

import (
	"testing"

	"github.com/shdict/shdict/dict"
)

func TestOverlappingSavesAreAnnouncedUntilTheLastEnds(t *testing.T) {
	d, err := dict.New(dict.Config{Size: 1 << 16})
	if err != nil {
		t.Fatal(err)
	}
	var ends []func()
	for range Save {
		ends = append(ends, Save.Begin(d))
	}
	Save.Begin(d)() // one too many neither waits nor ends another's
	for i, end := range ends {
		if !Save.InProgress(d) {
			t.Errorf("no save is announced after %d of %d have ended", i, len(ends))
		}
		end()
	}
	if Save.InProgress(d) {
		t.Error("a save is announced after all have ended")
	}
}
