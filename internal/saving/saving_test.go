package saving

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
	for range locks {
		ends = append(ends, Begin(d))
	}
	Begin(d)() // one too many neither waits nor ends another's
	for i, end := range ends {
		if !InProgress(d) {
			t.Errorf("no save is announced after %d of %d have ended", i, len(ends))
		}
		end()
	}
	if InProgress(d) {
		t.Error("a save is announced after all have ended")
	}
}
