package region

import (
	"os"
	"sync"
)

func ticks() uint64

// ticksAreSteady reports whether the kernel has found the counter to run at one rate on
// all cores and in all sleep states.
var ticksAreSteady = sync.OnceValue(func() bool {
	source, _ := os.ReadFile("/sys/devices/system/clocksource/clocksource0/current_clocksource")
	return string(source) == "tsc\n"
})
