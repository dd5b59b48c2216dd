//go:build linux

package supervisor

import (
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/cgroup"
	"github.com/shdict/shdict/internal/config"
)

// allowedCPUs lists the CPUs that the master may run on.
func allowedCPUs() (cpus []int) {
	var set unix.CPUSet
	if err := unix.SchedGetaffinity(0, &set); err != nil {
		return []int{0}
	}
	for cpu := 0; len(cpus) < set.Count(); cpu++ {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

// cpusOf returns a worker's CPUs, or nil for all. As in nginx, the last mask
// serves the workers that have none.
func cpusOf(a config.Affinity, id int) []int {
	switch {
	case a.Auto:
		choice := allowedCPUs()
		if len(a.Masks) > 0 {
			choice = a.Masks[0]
		}
		return []int{choice[id%len(choice)]}
	case len(a.Masks) > 0:
		return a.Masks[min(id, len(a.Masks)-1)]
	}
	return nil
}

// usableCPUs is "worker_processes auto". GOMAXPROCS will not do: it never goes
// below 2 for a quota, and its variable is meant for the workers.
func usableCPUs(root fs.FS) int { return limitByQuota(root, len(allowedCPUs())) }

// limitByQuota lowers n to the CPU quota, rounded up, of the master's control
// group and of each one above it.
func limitByQuota(root fs.FS, n int) int {
	for _, g := range cgroup.Groups(root, "cpu") {
		limit := g.Read("cpu.max")
		if !g.V2 {
			limit = g.Read("cpu.cfs_quota_us") + " " + g.Read("cpu.cfs_period_us")
		}
		var quota, period int
		if _, err := fmt.Sscan(limit, &quota, &period); err == nil && quota > 0 && period > 0 {
			n = min(n, (quota+period-1)/period)
		}
	}
	return n
}
