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

	"github.com/shdict/shdict/internal/dev/nginxtest"
)

const manual = root + "/docs"

// publish fills a section's block, and the block "hardware" of the same page.
// It reports false if no page has a block of that name.
func publish(dir, name, block, hardware string) (found bool) {
	for _, path := range must(filepath.Glob(dir + "/*.md")) {
		if page, ok := replaceBlock(string(must(os.ReadFile(path))), name, block); ok {
			page, _ = replaceBlock(page, "hardware", hardware) // a page need not have one
			check(os.WriteFile(path, []byte(page), 0o644))
			found = true
		}
	}
	return found
}

// replaceBlock fills a block. One that begins within a line stays within it.
func replaceBlock(page, name, block string) (string, bool) {
	begin, end := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
	before, rest, _ := strings.Cut(page, begin)
	_, after, ok := strings.Cut(rest, end)
	if !ok {
		return page, false
	}
	if block = strings.TrimSpace(block); strings.HasSuffix(before, "\n") {
		block = "\n" + block + "\n"
	} else {
		block = strings.ReplaceAll(block, "\n", "\n  ") // as a list item goes on
	}
	return before + begin + block + end + after, true
}

// checkManual finds a block whose figures no run would replace.
func checkManual(dir string) {
	for _, path := range must(filepath.Glob(dir + "/*.md")) {
		page := string(must(os.ReadFile(path)))
		for _, m := range regexp.MustCompile(`<!-- bench:(\w+) -->`).FindAllStringSubmatch(page, -1) {
			_, closed := replaceBlock(page, m[1], "")
			expect(closed, "%s: %s has no end", path, m[0])
			expect(sections[m[1]] != nil || m[1] == "hardware", "%s: %s is not the name of a section", path, m[0])
		}
	}
}

// hardware describes the machine and the peers.
func hardware(latencies []float64) string {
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
	return fmt.Sprintf("Measured on %s: %s, %d %s, %.0f GiB; Linux %s on %s, huge pages for shared memory: %s; %s, nginx %s, Redis %s.\n"+
		"Time for a cache line to pass from one core to another: %s.",
		time.Now().Format(time.DateOnly), file("/proc/cpuinfo", `model name\s*: (.*)`), runtime.NumCPU(), kind, kib/mib,
		file("/proc/sys/kernel/osrelease", `(\d+\.\d+)`), runtime.GOARCH,
		file("/sys/kernel/mm/transparent_hugepage/shmem_enabled", `\[(\w+)\]`),
		runtime.Version(), version(nginx, `nginx/(\S+)`), version("redis-server", `v=(\S+)`), between(latencies, duration))
}
