//go:build linux

package master

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/cgroup"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/master/plan"
)

func TestFlags(t *testing.T) {
	s := newSite(t, dogs+serving+"include more.conf; pid master.pid; error_log error.log;")
	s.write("more.conf", "events {}")
	s.must(os.Mkdir(s.path("prefix"), 0o755))
	s.write("prefix/other.conf", "lua_shared_dict cats 10mb;")
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{[]string{"-h"}, 0, "-s SIGNAL"},
		{[]string{"--help"}, 0, "-s SIGNAL"},
		{[]string{"-v"}, 0, "shdict-master: version test\n"},
		{[]string{"-t"}, 0, "skipped what only nginx uses: events"},
		{[]string{"-t"}, 0, "shdict.conf test is successful"},
		{[]string{"-qT"}, 0, "# configuration file " + s.path("more.conf") + ":\nevents {}\n"},
		{[]string{"-t", "-g", "init_command ./absent;"}, 0, "[warn] init_command"},
		{[]string{"-tq", "-gpid twice.pid;"}, 1, `duplicate "pid"`},
		{[]string{"-t", "-g", "lua_shared_dict a/b 1m;"}, 1, `contains "/"`},
		{[]string{"-t", "-g", "lua_shared_dict cats 8k shards=2;"}, 1, "too small"},
		{[]string{"-t", "-p", s.path("prefix"), "-c", "other.conf"}, 1, "prefix/other.conf:1:"},
		{[]string{"-c", s.path("no\x1b[2J\nfile")}, 1, `no\x1b[2J\nfile`},
		{[]string{"-s", "reload"}, 1, "no master is running for"},
		{[]string{"-s", "restart"}, 1, "write stop, quit, reload, reopen or upgrade"},
		{[]string{"-w"}, 1, "-w needs -s"},
		{[]string{"-x"}, 1, `invalid option "-x"`},
		{[]string{"-p"}, 1, "-p needs a value"},
		{[]string{"my.conf"}, 1, "-c FILE"},
	} {
		contains(t, s.run(c.status, c.args...), c.want)
	}
	equal(t, "the output of -tq", s.run(0, "-tq"), "")
	equal(t, "files were made", control.Exists(s.path("master.pid")) || control.Exists(s.path("error.log")), false)
	s.wantClean()
}

func TestDumpOfTheConfigurationIsHarmlessInATerminal(t *testing.T) {
	s := newSite(t, "# \x1b]0;title\a \u009b2J \u202e é\r\n\t"+dogs+idle)
	contains(t, s.run(0, "-qT"), `# \x1b]0;title\a \u009b2J \u202e é`+"\n\t"+dogs)
}

func TestEachMasterLogsItsVersion(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	for _, pid := range []int{m.pid, m.upgrade().pid} {
		contains(t, s.read("stderr"), fmt.Sprintf("[notice] %d: shdict-master version test (%s)", pid, runtime.Version()))
	}
}

func TestDirectivesOfTheCommandLineLastThroughReloadAndUpgrade(t *testing.T) {
	s := newSite(t, dogs+idle)
	m := s.start("-g", "worker_processes 2;")
	m.order(unix.SIGHUP, "ready: workers: 2")
	m.upgrade().awaitWorkers(2)
}

const noAuthentication = "has no authentication"

func TestWhichAddressesGetTheWarning(t *testing.T) {
	s := newSite(t, "")
	for conf, want := range map[string]bool{
		"listen 8080;":                                    true,
		"listen [::]:8080;":                               true,
		"listen 192.0.2.1:8080;":                          true,
		"listen host.invalid:80;":                         true,
		"listen 8080; worker_command /opt/shdict-worker;": true,
		"listen 8080; worker_command ./mine;":             false,
		"listen 127.0.0.2:80; listen [::1]:80; listen localhost:81; listen unix:sock;": false,
	} {
		s.configure(dogs + conf)
		equal(t, conf, strings.Contains(s.run(0, "-t"), noAuthentication), want) // -t binds nothing
	}
}

func TestWarningIsLoggedAtTheStart(t *testing.T) {
	s := newSite(t, dogs+"listen 8080; worker_command ./shdict-worker worker plain; error_log error.log warn;")
	s.must(os.Symlink(testBinary, s.path("shdict-worker")))
	cmd := s.command()
	cmd.SysProcAttr = inNamespaces(t, unix.CLONE_NEWNET) // where nobody can connect
	m := s.launch(cmd)
	for _, log := range []string{"stderr", "error.log"} {
		s.awaitFile(log, fmt.Sprintf("[warn] %d: 0.0.0.0:8080 is beyond loopback", m.pid))
	}
}

func TestCheckWarnsOfMissingFolders(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 1m state=a/f; pid b/f; error_log c/f; listen unix:d/f; shm_dir e;")
	out := s.run(0, "-t")
	contains(t, out, "will not start")
	equal(t, "it says both", strings.Contains(out, "successful"), false)
	for _, dir := range []string{"a", "b", "c", "d", "e"} {
		contains(t, out, "[warn] the folder "+s.path(dir)+" does not exist")
		s.must(os.Mkdir(s.path(dir), 0o755))
	}
	equal(t, "a warning is left", strings.Contains(s.run(0, "-t"), "the folder"), false)
}

func TestOpenRestyConfigRuns(t *testing.T) {
	s := newSite(t, "")
	s.must(os.CopyFS(s.dir, os.DirFS(filepath.Join(testenv.Root(t), "testdata/config/openresty"))))
	s.must(os.MkdirAll(s.path("logs"), 0o755))
	s.configure("include nginx.conf; http { server { listen unix:server.sock; } }")
	m := s.launch(s.command("-g", "worker_command "+testBinary+" worker plain; listen unix:"+s.addr+";"))
	s.awaitFile("logs/error.log", "ready:")
	for _, log := range []string{"stderr", "logs/error.log"} {
		equal(t, "notices in "+log, strings.Count(s.read(log), "skipped what only nginx uses"), 1)
	}
	f := s.facts()
	contains(t, fmt.Sprint(f.Zones), "sessions", "rate_limits")
	equal(t, "workers", f.Count, cgroup.LimitCPUs(os.DirFS("/"), len(plan.AllowedCPUs())))
	equal(t, "the pid file", s.read("logs/nginx.pid"), fmt.Sprintln(m.pid))
	if _, err := net.Dial("unix", s.path("server.sock")); err == nil {
		t.Error("the server's socket is bound")
	}
}
