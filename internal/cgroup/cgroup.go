// Package cgroup reads the limits that Linux's control groups, of version 1 or
// 2, put on this process.
package cgroup

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
)

// Group is a control group.
type Group struct {
	root fs.FS
	// Dir is its folder, from the root of the file system.
	Dir string
	// V2 says that it is of the unified hierarchy.
	V2 bool
}

// Groups returns the process's group for a controller and then each group above
// it. root stands for "/".
//
// Some of the folders may be missing. A container without a cgroup namespace has
// its own group mounted at the top, so the way up finds that too.
func Groups(root fs.FS, controller string) (groups []Group) {
	text, err := fs.ReadFile(root, "proc/self/cgroup")
	if err != nil { // without /proc, only the top can be found
		text = []byte("0::/\n1:" + controller + ":/\n")
	}
	for line := range strings.Lines(string(text)) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), ":", 3)
		if len(fields) < 3 || strings.HasPrefix(fields[2]+"/", "/../") { // outside the cgroup namespace
			continue
		}
		mount, v2 := "sys/fs/cgroup", fields[1] == ""
		if !v2 {
			if !slices.Contains(strings.Split(fields[1], ","), controller) {
				continue
			}
			mount += "/" + controller
		}
		for dir := path.Join("/", fields[2]); ; dir = path.Dir(dir) {
			groups = append(groups, Group{root, path.Join(mount, dir), v2})
			if dir == "/" {
				break
			}
		}
	}
	return groups
}

// LimitCPUs lowers n to the CPU quota, rounded up, of the process's group and of
// each one above it.
func LimitCPUs(root fs.FS, n int) int {
	for _, g := range Groups(root, "cpu") {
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

// Read returns the text of one of the group's files, or "" if it has none.
func (g Group) Read(name string) string { return read(g.root, path.Join(g.Dir, name)) }

func read(root fs.FS, name string) string {
	text, _ := fs.ReadFile(root, name) // a missing file sets no limit
	return strings.TrimSpace(string(text))
}

// number reads a file of one number. It reports false for "max".
func (g Group) number(name string) (int64, bool) {
	n, err := strconv.ParseInt(g.Read(name), 10, 64)
	return n, err == nil
}

// table parses lines of a name and a number.
func table(text string) map[string]int64 {
	values := map[string]int64{}
	for line := range strings.Lines(text) {
		if words := strings.Fields(line); len(words) >= 2 {
			values[words[0]], _ = strconv.ParseInt(words[1], 10, 64)
		}
	}
	return values
}
