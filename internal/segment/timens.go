//go:build linux && (amd64 || arm64)

package segment

import (
	"errors"
	"fmt"
	"math"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/region"
)

// timeOffset returns by how many nanoseconds this process's CLOCK_MONOTONIC is
// ahead of the host's, as it is in a time namespace. zone is the origin of the
// zone to attach to, or nil for a new one.
//
// Only /proc gives the offset. Without it there are two clues. The kernel's
// ticks give it roughly. The zone's age by the wall clock gives it exactly,
// unless that clock was stepped, so it is believed if the ticks agree.
func timeOffset(zone *clockOrigin) (int64, error) {
	if hasProc() {
		return listedOffset(), nil
	}
	rough := offsetFromTicks()
	if rough.Abs() <= tickError {
		return 0, nil
	}
	if zone != nil {
		exact := time.Duration(region.Nanotime() - atomic.LoadInt64(&zone.monotonic) - (time.Now().UnixNano() - zone.wall))
		if (exact - rough).Abs() <= tickError {
			return int64(exact), nil
		}
		if exact.Abs() <= tickError { // the zone's creator had the same clock
			return 0, nil
		}
	}
	return 0, fmt.Errorf("%w: this process is in a time namespace whose clock is off by about %v, and entries would expire at the wrong time (mount /proc, which has the exact offset)",
		errors.ErrUnsupported, rough.Round(time.Second))
}

func listedOffset() (ahead int64) {
	text, _ := os.ReadFile("/proc/self/timens_offsets") // absent without time namespaces
	for line := range strings.Lines(string(text)) {
		var (
			clock     string
			sec, nsec int64
		)
		// Linux 5.6 prints the clock's number, later ones its name.
		if _, err := fmt.Sscan(line, &clock, &sec, &nsec); err == nil && (clock == "monotonic" || clock == "1") {
			ahead = sec*1e9 + nsec
		}
	}
	return ahead
}

// tickError is how far the ticks may be from the host's clock. They start a
// little later in the boot.
const tickError = 3 * time.Second

// offsetFromTicks compares CLOCK_MONOTONIC with times(2), which counts the
// kernel's ticks in hundredths of a second, and which no namespace shifts.
// It returns 0 on a kernel that has no ticks, such as gVisor.
func offsetFromTicks() time.Duration {
	var tick unix.Timespec
	if unix.ClockGetres(unix.CLOCK_MONOTONIC_COARSE, &tick) != nil || tick.Nano() < 5e5 {
		return 0
	}
	before := region.Nanotime()
	hundredths, err := unix.Times(new(unix.Tms))
	after := region.Nanotime()
	if err != nil {
		return 0
	}
	// The count starts five minutes short of 2^32 ticks.
	hz := math.Round(1e9 / float64(tick.Nano()))
	host := int64(hundredths)*1e7 - (1<<32-300*int64(hz))*tick.Nano()
	// The reading was taken between the two, however long the process was held up.
	return time.Duration(min(max(host, before), after) - host)
}
