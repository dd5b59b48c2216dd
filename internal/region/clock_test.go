package region

import (
	"sync"
	"testing"
	"time"
)

func TestAClockAgreesWithNanotimeOnEveryRead(t *testing.T) {
	origin := Nanotime() - 123456789
	c := NewClock(origin)
	var wg sync.WaitGroup
	for g := range 3 {
		wg.Go(func() {
			for i, end := 0, Nanotime()+100e6; Nanotime() < end; i++ {
				before := (Nanotime() - origin) / 1e6
				got := c.Millis()
				if after := (Nanotime() - origin) / 1e6; got < before || got > after {
					t.Errorf("read %d between %d and %d", got, before, after)
					return
				}
				if g == 0 && i%1000 == 0 {
					time.Sleep(time.Millisecond)
				}
			}
		})
	}
	wg.Wait()
	if c.usable && c.span.Load() == 0 {
		t.Error("the clock never came to use the counter")
	}
}
