//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/internal/nginxtest"
)

// publish replaces blocks of the page, by name, and the chart if there is one.
func publish(path string, blocks map[string]string, chart string) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page := string(text)
	for name, block := range blocks {
		begin, end := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
		before, rest, _ := strings.Cut(page, begin)
		_, after, ok := strings.Cut(rest, end)
		if !ok {
			return fmt.Errorf("%s lacks %s followed by %s", path, begin, end)
		}
		page = before + begin + "\n\n" + strings.TrimSpace(block) + "\n\n" + end + after
	}
	if chart != "" {
		if err := os.WriteFile(strings.TrimSuffix(path, filepath.Ext(path))+".svg", []byte(chart), 0o644); err != nil {
			return err
		}
	}
	return os.WriteFile(path, []byte(page), 0o644)
}

// hardware describes the machine and the peers.
func hardware() string {
	find := func(text []byte, pattern string) string {
		if m := regexp.MustCompile(pattern).FindSubmatch(text); m != nil {
			return string(m[1])
		}
		return "unknown"
	}
	// What cannot be read is reported as unknown.
	file := func(path, pattern string) string {
		text, _ := os.ReadFile(path)
		return find(text, pattern)
	}
	version := func(program, pattern string) string {
		text, _ := exec.Command(program, "-v").CombinedOutput()
		return find(text, pattern)
	}
	nginx, _ := nginxtest.Find()
	kib, _ := strconv.ParseFloat(file("/proc/meminfo", `MemTotal:\s*(\d+)`), 64)
	kind := "cores"
	if file("/proc/cpuinfo", `\b(hypervisor)\b`) == "hypervisor" {
		kind = "virtual cores"
	}
	return fmt.Sprintf("Measured on %s: %s, %d %s, %.0f GiB; Linux %s on %s, huge pages for shared memory: %s; %s, nginx %s, Redis %s.",
		time.Now().Format(time.DateOnly), file("/proc/cpuinfo", `model name\s*: (.*)`), runtime.NumCPU(), kind, kib/mib,
		file("/proc/sys/kernel/osrelease", `(\d+\.\d+)`), runtime.GOARCH,
		file("/sys/kernel/mm/transparent_hugepage/shmem_enabled", `\[(\w+)\]`),
		runtime.Version(), version(nginx, `nginx/(\S+)`), version("redis-server", `v=(\S+)`))
}
