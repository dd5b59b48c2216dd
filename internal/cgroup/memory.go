package cgroup

import (
	"io/fs"
	"slices"
)

// Memory is a limit on the process's memory.
type Memory struct {
	// Group is the folder of the group that sets it, or "" for the host's RAM.
	Group string
	Limit int64
	// Free is how much more can be allocated before the OOM killer strikes. It
	// includes caches that the kernel would drop, and swap that it may use.
	Free int64
}

// Exceeded returns a limit under which need more bytes do not fit, if there is
// one. root stands for "/".
func Exceeded(root fs.FS, need int64) (Memory, bool) {
	host := table(read(root, "proc/meminfo"))
	swap := host["SwapFree:"] << 10
	// MemAvailable would be too low: it leaves out caches such as that of ZFS.
	total := host["MemTotal:"] << 10
	if free := total - (host["AnonPages:"]+host["Shmem:"])<<10 + swap; total > 0 && free < need {
		return Memory{"", total, max(free, 0)}, true
	}

	groups := slices.DeleteFunc(Groups(root, "memory"), func(g Group) bool { return g.Read(g.usageFile()) == "" })
	for i, g := range groups {
		if limit, ok := g.number("memory.swap.max"); ok {
			used, _ := g.number("memory.swap.current")
			swap = min(swap, max(limit-used, 0))
		}
		if i == 0 && g.Read("memory.swappiness") == "0" {
			swap = 0
		}
	}
	// From the top, since a group of version 1 also reports its ancestors' limits.
	for i, g := range slices.Backward(groups) {
		limit, withSwap := g.limits(i == 0)
		used, _ := g.number(g.usageFile())
		usedWithSwap, _ := g.number("memory.memsw.usage_in_bytes")
		free := min(limit-used+swap, withSwap-usedWithSwap)
		if free < need { // only then, as summing up a large group's caches is slow
			free += g.cache()
		}
		if free < need {
			return Memory{"/" + g.Dir, limit, max(free, 0)}, true
		}
	}
	return Memory{}, false
}

func (g Group) usageFile() string {
	if g.V2 {
		return "memory.current"
	}
	return "memory.usage_in_bytes"
}

// limits returns the limits that g puts on the process: on memory, and in
// version 1 on memory and swap together. own says that g is the process's group.
func (g Group) limits(own bool) (memory, withSwap int64) {
	limit := func(n int64, ok bool) int64 {
		if !ok {
			return unlimited
		}
		return min(n, unlimited)
	}
	switch {
	case g.V2:
		return limit(g.number("memory.max")), unlimited
	case g.Read("cgroup.sane_behavior") != "": // only the root has this file, and it has no limits
		return unlimited, unlimited
	case own: // these include the limits of ancestors that a container cannot see
		stat := table(g.Read("memory.stat"))
		memory, withSwap = stat["hierarchical_memory_limit"], stat["hierarchical_memsw_limit"]
		return limit(memory, memory > 0), limit(withSwap, withSwap > 0)
	case g.Read("memory.use_hierarchy") == "0": // before Linux 5.11, a limit could leave children out
		return unlimited, unlimited
	}
	return limit(g.number("memory.limit_in_bytes")), limit(g.number("memory.memsw.limit_in_bytes"))
}

// cache returns how much of the group's usage the kernel can drop. Pages of tmpfs
// are not among it: they are on the LRU lists of anonymous memory.
func (g Group) cache() int64 {
	stat := table(g.Read("memory.stat"))
	if g.V2 {
		return stat["active_file"] + stat["inactive_file"] + stat["slab_reclaimable"]
	}
	// Version 1 does not say how much of the kernel's own memory is cache. Most is.
	kernel, _ := g.number("memory.kmem.usage_in_bytes")
	return stat["total_active_file"] + stat["total_inactive_file"] + kernel
}

// unlimited is more than any host has, and leaves room for sums.
const unlimited = 1 << 60
