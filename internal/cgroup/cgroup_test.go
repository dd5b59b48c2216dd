package cgroup

import (
	"testing"
	"testing/fstest"
)

func TestLimitCPUsRespectsTheQuota(t *testing.T) {
	const v2, v1 = "0::/pod/app\n", "5:cpuset:/\n4:cpu,cpuacct:/docker/app\n"
	for name, c := range map[string]struct {
		groups string
		files  map[string]string
		want   int
	}{
		"no groups":      {"", nil, 64},
		"no limit":       {v2, map[string]string{"pod/app/cpu.max": "max 100000\n"}, 64},
		"half a CPU":     {v2, map[string]string{"pod/app/cpu.max": "50000 100000\n"}, 1},
		"rounded up":     {v2, map[string]string{"pod/app/cpu.max": "250000 100000\n"}, 3},
		"over the CPUs":  {v2, map[string]string{"pod/app/cpu.max": "9900000 100000\n"}, 64},
		"a parent's":     {v2, map[string]string{"pod/app/cpu.max": "800000 100000\n", "pod/cpu.max": "200000 100000\n"}, 2},
		"version 1":      {v1, map[string]string{"cpu/cpu.cfs_quota_us": "400000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 4},
		"version 1, off": {v1, map[string]string{"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64},
	} {
		root := fstest.MapFS{"proc/self/cgroup": {Data: []byte(c.groups)}}
		for file, text := range c.files {
			root["sys/fs/cgroup/"+file] = &fstest.MapFile{Data: []byte(text)}
		}
		if got := LimitCPUs(root, 64); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
