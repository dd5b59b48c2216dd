//go:build linux

package master

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/config"
	"github.com/shdict/shdict/internal/master/plan"
	"github.com/shdict/shdict/internal/proc"
)

func TestShellWorkerGetsItsVariables(t *testing.T) {
	s := newSite(t, dogs+`lua_shared_dict "two words" 8k; worker_processes 2; worker_command sh worker.sh; env GIVEN=new; env KEPT; max_bytes_in_flight 2k;`)
	s.write("worker.sh", `echo "$SHDICT_WORKER_COUNT|$SHDICT_ZONES|$SHDICT_DIR|$LISTEN_FDS|$((LISTEN_PID - $$))|$GIVEN|$KEPT|$OTHER|$SHDICT_MAX_BYTES_IN_FLIGHT" >env.$SHDICT_WORKER_ID
echo ready >&"$SHDICT_READY_FD"
exec sleep 600`)
	s.env = []string{"GIVEN=old", "KEPT=kept", "OTHER=inherited"}
	s.start()
	for _, name := range []string{"env.0", "env.1"} {
		equal(t, name, s.read(name), "2|dogs/two words|"+s.zones+"|1|0|new|kept|inherited|2048\n")
	}
}

func TestWorkersChildrenEndWithIt(t *testing.T) {
	s := newSite(t, dogs+`worker_command sh -c "sleep 600 & echo ready >&4; wait";`)
	m := s.start()
	children := proc.Children(m.awaitWorkers(1)[0])
	equal(t, "the worker's children", len(children), 1)
	m.stop(unix.SIGQUIT)
	s.awaitGone(children...)
}

func TestNoDescriptorLeaks(t *testing.T) {
	const zones = "lua_shared_dict dogs 1m state=dogs.jsonl; pid master.pid; error_log stderr notice; error_log error.log;"
	lister := zones + "listen $LISTEN; init_command sh list.sh init; worker_command sh list.sh worker;"
	s := newSite(t, lister)
	// Started by -c, the shell has no script open.
	s.write("list.sh", `exec sh -c 'ls /proc/$$/fd; echo ready >&"${SHDICT_READY_FD:-2}"; [ $0 = init ] || exec sleep 600' $1 >$1.fds`)
	cmd := s.command()
	cmd.ExtraFiles = slices.Repeat([]*os.File{os.Stdin}, 6) // as a careless parent leaves them
	var m *process
	s.expect("ready:", func() { m = s.launch(cmd) })
	for range 2 { // the second master has inherited sockets and claims
		equal(t, "init_command's", s.read("init.fds"), "0\n1\n2\n")
		equal(t, "a worker's", s.read("worker.fds"), "0\n1\n2\n3\n4\n5\n")
		next := m.upgrade()
		m.stop(unix.SIGQUIT)
		m = next
	}
	m.reload(zones+serving, "ready:")
	equal(t, "a worker's child's", s.ask("/child"), "0\n1\n2\n\n")
}

func TestLimitsAndAffinity(t *testing.T) {
	cpus := plan.AllowedCPUs()
	last := cpus[len(cpus)-1]
	s := newSite(t, dogs+serving+"worker_rlimit_nofile 123; worker_cpu_affinity 1"+strings.Repeat("0", last)+";")
	m := s.start()
	f := s.facts()
	equal(t, "the limit and the CPUs", fmt.Sprint(f.Nofile, f.CPUs), fmt.Sprint(123, []int{last}))
	m.reload(dogs+serving+"worker_cpu_affinity auto;", "ready:")
	s.awaitGone(f.Pid)
	equal(t, "CPUs", fmt.Sprint(s.facts().CPUs), fmt.Sprint(cpus[:1]))
}

func TestCPUsOfEachWorker(t *testing.T) {
	for want, a := range map[string]config.Affinity{
		"[] [] []":      {},
		"[0 2] [1] [1]": {Masks: [][]int{{0, 2}, {1}}},
		"[4] [6] [4]":   {Auto: true, Masks: [][]int{{4, 6}}},
	} {
		p := plan.Plan{Config: &config.Config{Affinity: a}}
		equal(t, "CPUs", fmt.Sprint(p.CPUs(0), p.CPUs(1), p.CPUs(2)), want)
	}
}
