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

func TestASuspendBetweenTwoSamplesSpoilsNoSpan(t *testing.T) {
	const gigahertz, elapsed = 3, 20e6
	if got := spanOf(gigahertz*elapsed, elapsed); got != gigahertz*1e6*3/4 {
		t.Errorf("without a suspend: %d", got)
	}
	for suspend := time.Second; suspend < 1000*24*time.Hour; suspend += suspend / 50 {
		if got := spanOf(gigahertz*(elapsed+int64(suspend)), elapsed); got != 0 {
			t.Fatalf("after a suspend of %v: %d", suspend, got)
		}
	}
}
