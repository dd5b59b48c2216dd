package cgroup

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"testing/fstest"
)

// A machine has one version of the memory controller, and seldom swap. Package
// shm tests with the real one; these are the files of the others.
func TestFreeMemoryUnderEachKindOfLimit(t *testing.T) {
	type files = map[string]string
	const none = "9223372036854771712"
	v2 := files{
		"/proc/self/cgroup": "0::/pod/app\n", "/proc/meminfo": "MemTotal: 100 kB\nAnonPages: 20 kB\nShmem: 30 kB\n",
		"pod/memory.max": "max", "pod/memory.current": "500", "pod/app/memory.max": "max", "pod/app/memory.current": "300",
		"pod/app/memory.stat": "file 290\nshmem 220\nactive_file 40\ninactive_file 30\nslab_reclaimable 5\n",
	}
	v1 := files{
		"/proc/self/cgroup": "5:cpu,cpuacct:/\n4:memory:/pod/app\n0::/\n", "/proc/meminfo": "SwapFree: 1 kB\n",
		"memory/pod/memory.limit_in_bytes": none, "memory/pod/memory.usage_in_bytes": "500",
		"memory/pod/app/memory.usage_in_bytes": "300", "memory/pod/app/memory.memsw.usage_in_bytes": "350",
		"memory/pod/app/memory.stat": "hierarchical_memory_limit 1000\ntotal_cache 290\ntotal_active_file 40\ntotal_inactive_file 30\n",
	}
	const top, swap = "/sys/fs/cgroup", "SwapFree: 1 kB\n"
	for name, c := range map[string]struct {
		base, changes files
		want          Memory
	}{
		"only the host":     {v2, nil, Memory{"", 100 << 10, 50 << 10}},
		"caches are free":   {v2, files{"pod/app/memory.max": "1000"}, Memory{top + "/pod/app", 1000, 775}},
		"an ancestor":       {v2, files{"pod/app/memory.max": "1000", "pod/memory.max": "900"}, Memory{top + "/pod", 900, 400}},
		"swap":              {v2, files{"pod/memory.max": "900", "/proc/meminfo": swap}, Memory{top + "/pod", 900, 1424}},
		"limited swap":      {v2, files{"pod/memory.max": "900", "/proc/meminfo": swap, "pod/app/memory.swap.max": "50", "pod/app/memory.swap.current": "20"}, Memory{top + "/pod", 900, 430}},
		"no /proc":          {files{"memory.max": "900", "memory.current": "100"}, nil, Memory{top, 900, 800}},
		"outside the mount": {v2, files{"/proc/self/cgroup": "0::/../pod\n", "pod/memory.max": "900"}, Memory{"", 100 << 10, 50 << 10}},

		"v1 with swap":     {v1, nil, Memory{top + "/memory/pod/app", 1000, 1794}},
		"v1 without":       {v1, files{"memory/pod/app/memory.swappiness": "0", "memory/pod/app/memory.kmem.usage_in_bytes": "5"}, Memory{top + "/memory/pod/app", 1000, 775}},
		"v1 limited swap":  {v1, files{"memory/pod/app/memory.stat": "hierarchical_memory_limit 1000\nhierarchical_memsw_limit 1200\n"}, Memory{top + "/memory/pod/app", 1000, 850}},
		"v1 ancestor":      {v1, files{"memory/pod/memory.limit_in_bytes": "1000"}, Memory{top + "/memory/pod", 1000, 1524}},
		"v1 flat ancestor": {v1, files{"memory/pod/memory.limit_in_bytes": "600", "memory/pod/memory.use_hierarchy": "0"}, Memory{top + "/memory/pod/app", 1000, 1794}},
		"v1 in Docker": {
			files{"/proc/self/cgroup": "4:memory:/docker/app\n", "memory/memory.usage_in_bytes": "100", "memory/memory.stat": "hierarchical_memory_limit 900\n"},
			nil, Memory{top + "/memory", 900, 800},
		},
	} {
		root, all := fstest.MapFS{}, maps.Clone(c.base)
		maps.Copy(all, c.changes)
		for file, text := range all {
			if !strings.HasPrefix(file, "/") {
				file = top + "/" + file
			}
			root[file[1:]] = &fstest.MapFile{Data: fmt.Appendln(nil, text)}
		}
		if got, exceeded := Exceeded(root, c.want.Free); exceeded {
			t.Errorf("%s: %d bytes should fit, but %+v", name, c.want.Free, got)
		}
		if got, exceeded := Exceeded(root, c.want.Free+1); !exceeded || got != c.want {
			t.Errorf("%s: got %+v, %t; want %+v", name, got, exceeded, c.want)
		}
	}
	if got, exceeded := Exceeded(fstest.MapFS{}, 1<<40); exceeded {
		t.Errorf("with nothing to read, got %+v", got)
	}
}
