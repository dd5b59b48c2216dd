//go:build linux

package cli

import (
	"bufio"
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/shdict/shdict/internal/dev/stall"
)

func TestStatsAndTopNameAStoppedHolder(t *testing.T) {
	sh := newShell(t)
	sh.ok("create cats 64k", "")
	pid := stall.Holder(t, sh.dir, "dogs").Pid
	named := fmt.Sprint("process ", pid, " has held it")
	sh.fails("stats dogs", 2, named, fmt.Sprint("kill -CONT ", pid))
	for _, line := range []string{"get dogs k", "keys dogs", "check dogs", "resize dogs 2m"} {
		sh.fails(line+" --timeout 10ms", 2, named)
	}
	if status, out, _ := sh.run("stats dogs --json --timeout 10ms"); status != 2 || !strings.Contains(out, fmt.Sprintf(`"holder_pid":%d,"held_seconds":`, pid)) {
		t.Errorf("status %d, printed %s", status, out)
	}
	out := sh.output("top dogs cats --count 1 --interval 10ms")
	contains(t, out, "busy: "+named, "64 KiB")
	fits(t, out)
	contains(t, sh.output("top --count 1 --interval 10ms --timeout 10ms --json"), fmt.Sprintf(`"holder_pid":%d,`, pid))
}

func TestAWaitWithoutLimitIsAnnounced(t *testing.T) {
	sh := newShell(t)
	holder := stall.Holder(t, sh.dir, "dogs")
	r, w, err := os.Pipe()
	must(t, err)
	defer r.Close()
	cmd := sh.job("set dogs Jim 8", nil, w)
	w.Close()
	line, _ := bufio.NewReader(r).ReadString('\n')
	contains(t, line, "waiting for dogs", fmt.Sprint("process ", holder.Pid))
	must(t, holder.Signal(syscall.SIGKILL))
	must(t, cmd.Wait())
	sh.ok("get dogs Jim", "8")
}
