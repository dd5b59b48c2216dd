//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/shdict/shdict/internal/dev/nginxtest"
)

// publish replaces blocks of the page, by name, and the chart if there is one.
func publish(path string, blocks map[string]string, chart string) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page, svg := string(text), strings.TrimSuffix(path, filepath.Ext(path))+".svg"
	if chart != "" {
		blocks["chart"] = "![Calls a second beside nginx, by the number of keys](" + filepath.Base(svg) + ")"
	}
	for name, block := range blocks {
		if page, err = replaceBlock(page, name, block); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	if chart != "" {
		if err := os.WriteFile(svg, []byte(chart), 0o644); err != nil {
			return err
		}
	}
	return os.WriteFile(path, []byte(page), 0o644)
}

// replaceBlock fills a block. One that begins within a line stays within it.
func replaceBlock(page, name, block string) (string, error) {
	begin, end := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
	before, rest, _ := strings.Cut(page, begin)
	_, after, ok := strings.Cut(rest, end)
	if !ok {
		return "", fmt.Errorf("no %s followed by %s", begin, end)
	}
	if block = strings.TrimSpace(block); strings.HasSuffix(before, "\n") {
		block = "\n" + block + "\n"
	} else {
		block = strings.ReplaceAll(block, "\n", "\n  ") // as a list item goes on
	}
	return before + begin + block + end + after, nil
}

// checkPage finds a missing block before minutes are spent on its figures.
func checkPage(path string) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	for _, s := range append([]section{{name: "hardware"}, {name: "chart"}}, sections...) {
		if _, err := replaceBlock(string(text), s.name, ""); err != nil && !slices.Contains(unpublished, s.name) {
			return fmt.Errorf("%s: %w", path, err)
		}
	}
	return nil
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
