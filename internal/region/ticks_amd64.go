package region

import (
	"os"
	"strings"
	"sync"
)

func ticks() uint64

// ticksAreSteady reports whether the counter runs at one rate on all cores and in all
// sleep states. The kernel has checked that if it keeps time by the counter. KVM's clock is
// the counter too, scaled, and a host that keeps it steady says so by a flag of the CPU.
var ticksAreSteady = sync.OnceValue(func() bool {
	source, _ := os.ReadFile("/sys/devices/system/clocksource/clocksource0/current_clocksource")
	if string(source) != "kvm-clock\n" {
		return string(source) == "tsc\n"
	}
	f, err := os.Open("/proc/cpuinfo")
	if err != nil {
		return false
	}
	defer f.Close()
	firstCPU := make([]byte, 4096)
	n, _ := f.Read(firstCPU)
	return strings.Contains(string(firstCPU[:n]), " nonstop_tsc ")
})
