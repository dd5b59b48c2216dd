//go:build linux

package master

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/proc"
)

// under makes cmd run by way of another program.
func under(cmd *exec.Cmd, wrapper ...string) *exec.Cmd {
	cmd.Path, cmd.Args = wrapper[0], append(wrapper, cmd.Args...)
	return cmd
}

func manyZones(n int, format string) (conf string) {
	for i := range n {
		conf += fmt.Sprintf("lua_shared_dict "+format+";\n", i)
	}
	return conf
}

func TestLimitOnZonesIsCheckedFirstAndSuffices(t *testing.T) {
	const zone, fit = "z%[1]d 8k state=z%[1]d.jsonl state_interval=10ms", 55 // 200 = 32 + 2 + 1 + 3*55
	s := newSite(t, manyZones(fit+1, zone)+serving)
	limited := func(args ...string) *exec.Cmd {
		return under(s.command(args...), testenv.Need(t, "prlimit"), "--nofile=200")
	}
	for _, args := range [][]string{{"-t"}, nil} {
		out, err := limited(args...).CombinedOutput()
		contains(t, fmt.Sprint(err, string(out)), "exit status 1", "56 zones and 1 workers need 203 open files, but the limit is 200")
		s.wantClean()
	}
	s.configure(manyZones(fit, zone) + serving)
	var m *process
	s.expect("ready:", func() { m = s.launch(limited()) })
	m.order(unix.SIGHUP, "ready:")
	m.stop(unix.SIGQUIT)
	equal(t, "an error was logged", strings.Contains(s.read("stderr"), "[error]"), false)
	s.wantClean()

	s.configure(manyZones(700, "%0200d 8k") + serving)
	contains(t, s.run(1, "-t"), "the names of the 700 zones take 140700 bytes")
	s.configure(manyZones(100, "z%d 8k") + "worker_rlimit_nofile 100;")
	contains(t, s.run(1, "-t"), "worker_rlimit_nofile is 100")
}

func TestRunningOutOfDescriptorsLeavesNoZone(t *testing.T) {
	s := newSite(t, manyZones(20, "z%d 8k")+serving)
	// Inherited descriptors take room that no check counts.
	for inherited := 50; inherited < 54; inherited++ {
		cmd := under(s.command(), testenv.Need(t, "prlimit"), "--nofile=80")
		cmd.ExtraFiles = slices.Repeat([]*os.File{os.Stdin}, inherited)
		out, err := cmd.CombinedOutput()
		contains(t, fmt.Sprint(err, string(out)), "exit status 1", "too many open files")
		s.wantClean()
	}
}

func TestUserWithFewCapabilities(t *testing.T) {
	needRoot(t)
	const conf = "lua_shared_dict dogs 1m state=dogs.jsonl mode=%s; user nobody; listen $LISTEN; worker_command $TEST worker %s;"
	s := newSite(t, fmt.Sprintf(conf, "0660", "plain"))
	s.must(os.Chmod(s.zones, os.ModeSticky|0o777))
	s.must(os.Chown(s.zones, 1, 1))
	with := func(capabilities string) *exec.Cmd {
		return under(s.command(), testenv.Need(t, "setpriv"), "--bounding-set=-all,"+capabilities)
	}
	out, err := with("+setuid,+setgid,+chown").CombinedOutput()
	contains(t, fmt.Sprint(err, string(out)), "exit status 1", "lacks CAP_DAC_OVERRIDE")

	var m *process
	s.expect("ready:", func() { m = s.launch(with("+setuid,+setgid,+chown,+dac_override")) })
	old := s.facts()
	access := func() string { info := s.stat("dogs"); return fmt.Sprint(info.UID, info.Mode) }
	equal(t, "the zone", access(), "65534 -rw-rw----")
	m.reload(fmt.Sprintf(conf, "0600", "deaf"), "ready:")
	s.awaitGone(old.Pid) // by SIGTERM
	equal(t, "the zone", access(), "65534 -rw-------")
	deaf := m.awaitWorkers(1)[0]
	m.stop(unix.SIGTERM)
	equal(t, "the worker runs", proc.Running(deaf), false)
	equal(t, "an alert was logged", strings.Contains(s.read("stderr"), "[alert]"), false)
	s.wantClean()
}

// limitMemory makes the site's masters see a cgroup with so many MiB of a limit
// free. The files stand in for the kernel's, in a mount namespace.
func (s *site) limitMemory(limit, free int) *exec.Cmd {
	s.must(os.MkdirAll(s.path("cgroup/memory"), 0o755))
	most, used := fmt.Sprintln(limit<<20), fmt.Sprintln((limit-free)<<20)
	for name, text := range map[string]string{
		"memory.max": most, "memory.current": used, "memory.swap.max": "0", "memory/memory.swappiness": "0",
		"memory/memory.usage_in_bytes": used, "memory/memory.stat": "hierarchical_memory_limit " + most,
	} {
		s.write("cgroup/"+name, text)
	}
	cmd := under(s.command(), "/bin/sh", "-c", `mount --make-rprivate / && mount --bind "$0" /sys/fs/cgroup && exec "$@"`, s.path("cgroup"))
	cmd.SysProcAttr = inNamespaces(s.t, unix.CLONE_NEWNS)
	return cmd
}

func TestReloadOverTheMemoryLimitKeepsTheService(t *testing.T) {
	s := newSite(t, dogs+serving)
	var m *process
	s.expect("ready:", func() { m = s.launch(s.limitMemory(200, 150)) })
	s.ask("/incr")
	old := s.facts().Pid
	for _, conf := range []string{"lua_shared_dict dogs 400m;", dogs + "lua_shared_dict cats 400m;"} {
		s.configure(conf + serving)
		contains(t, s.run(1, "-s", "reload", "-w"), "asked", "150 MiB free under the memory limit of 200 MiB")
		equal(t, "who answers", m.awaitWorkers(1)[0], old)
	}
	contains(t, s.read("stderr"), "reload failed", "memory limit")
	equal(t, "the counter", s.ask("/incr"), "2")
	equal(t, "size", s.stat("dogs").Size, 1<<20)

	// After a kill, the leftover is not given up for a size that cannot be had.
	m.kill()
	s.configure("lua_shared_dict dogs 400m;" + serving)
	out, err := s.limitMemory(200, 150).CombinedOutput()
	contains(t, fmt.Sprint(err, string(out)), "exit status 1", "would not fit the memory limit of 200 MiB")
	s.wantValue(s.attach("dogs"), "hits", "2")
}
