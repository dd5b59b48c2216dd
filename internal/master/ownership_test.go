//go:build linux

package master

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/master/control"
	"github.com/shdict/shdict/internal/proc"
	"github.com/shdict/shdict/internal/segment"
	"github.com/shdict/shdict/shm"
)

func TestNextMasterAdoptsFromAKilledOne(t *testing.T) {
	const conf = serving + "worker_processes 2; pid master.pid; listen unix:second.sock;"
	s := newSite(t, "")
	s.useTCP(dogs + conf)
	m := s.start()
	s.ask("/incr")
	workers := m.awaitWorkers(2)
	m.killMaster()
	contains(t, s.run(1, "-s", "reload"), "no master is running")

	// A start that fails does not take the contents with it.
	s.configure("lua_shared_dict dogs 64k; init_command false;" + conf)
	s.run(1)
	equal(t, "size", s.stat("dogs").Size, 1<<20)

	s.configure("lua_shared_dict dogs 2m;" + conf)
	m = s.start()
	s.awaitGone(workers...)
	contains(t, s.read("stderr"), `zone "dogs": checked and adopted`)
	equal(t, "the counter", s.ask("/incr"), "2")
	equal(t, "size", s.stat("dogs").Size, 2<<20)
	equal(t, "the pid file", s.read("master.pid"), fmt.Sprintln(m.pid))
	m.stop(unix.SIGTERM)
	s.wantClean()
}

func TestAnyWorkerEndsWithAKilledMaster(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		command  string
		children int
	}{
		"ignores its context": {"$TEST worker deaf", 0},
		"ignores TERM":        {`sh -c "trap '' TERM IO; sleep 600 & echo ready >&4; wait"`, 1},
		"closes the pipe":     {`sh -c "exec 5<&-; echo ready >&4; exec sleep 600"`, 0},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, dogs+"worker_command "+c.command+";")
			m := s.start()
			worker := m.awaitWorkers(1)[0]
			children := proc.Children(worker)
			equal(t, "the worker's children", len(children), c.children)
			m.kill()
			s.awaitGone(append(children, worker)...)
		})
	}
}

func TestSecondMasterIsRefusedByName(t *testing.T) {
	s := newSite(t, dogs+serving)
	m := s.start()
	s.ask("/incr")
	const refusal = `zone "dogs": a running master owns it`
	contains(t, s.run(1), refusal)

	other := anotherSite(t, "lua_shared_dict cats 1m; lua_shared_dict dogs 64k mode=0666;"+serving)
	other.zones = s.zones
	contains(t, other.run(1), refusal)
	if err := shm.Remove("dogs", shm.Dir(s.zones)); !errors.Is(err, shm.ErrMastered) {
		t.Errorf("Remove: %v", err)
	}
	equal(t, "the counter", s.ask("/incr"), "2")
	equal(t, "mode", s.stat("dogs").Mode, 0o600)

	// With zones of its own it shares the folder, and -s tells them apart.
	other.configure("lua_shared_dict cats 1m;" + serving)
	second := other.start()
	s.run(0, "-s", "stop")
	equal(t, "exit status", m.wait(), 0)
	equal(t, "who serves", other.facts().Master, second.pid)
	second.stop(unix.SIGTERM)
	s.wantClean()
}

// plant makes a zone that no master owns, and returns its file.
func (s *site) plant(name string) string {
	z, err := shm.Create(name, 1<<20, shm.Dir(s.zones), shm.Mode(0o666))
	s.must(err)
	s.fill(z, 100)
	s.must(z.Close())
	return s.zonePath(name)
}

func TestPlantedOrDamagedFileIsLeftAlone(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		plant func(s *site, path string) error
		want  string
	}{
		"symbolic link": {func(s *site, path string) error { return os.Symlink(s.plant("other"), path) }, "is not a regular file"},
		"hard link":     {func(s *site, path string) error { return os.Link(s.plant("other"), path) }, "is a hard link"},
		"not a zone":    {func(_ *site, path string) error { return os.WriteFile(path, []byte("my notes"), 0o600) }, "not a shdict zone"},
		"another user's": {func(s *site, _ string) error {
			needRoot(s.t)
			return os.Chown(s.plant("dogs"), nobody, nobody)
		}, "belongs to user 65534"},
		"damaged": {func(s *site, _ string) error {
			f, err := os.OpenFile(s.plant("dogs"), os.O_WRONLY, 0)
			s.must(err)
			defer f.Close()
			_, err = f.WriteAt([]byte(strings.Repeat("\xa5", 512<<10)), segment.HeaderSize+32<<10)
			return err
		}, "zone is damaged"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, dogs+idle)
			path := s.zonePath("dogs")
			s.must(c.plant(s, path))
			before, err := os.Lstat(path)
			s.must(err)
			contains(t, s.run(1), `zone "dogs"`, path, c.want)
			after, err := os.Lstat(path)
			s.must(err)
			if !os.SameFile(before, after) || before.Mode() != after.Mode() || before.Size() != after.Size() || segment.UID(before) != segment.UID(after) {
				t.Errorf("%+v became %+v", before, after)
			}
		})
	}
}

func TestStopRemovesOnlyTheMastersOwnFile(t *testing.T) {
	s := newSite(t, savedDogs+"worker_command $TEST worker deaf;")
	m := s.start()
	m.order(unix.SIGQUIT, "stopping") // from now on it puts no file back
	s.must(os.Remove(s.zonePath("dogs")))
	s.plant("dogs")
	m.stop(unix.SIGTERM)
	equal(t, "entries", s.count(s.attach("dogs")), 100)
	equal(t, "the state file exists", control.Exists(s.path("dogs.jsonl")), false)
}

func TestUserGetsTheWorkersAndTheZones(t *testing.T) {
	needRoot(t)
	const conf = dogs + serving + `user nobody; init_command sh -c "echo init is $(id -u)";`
	s := newSite(t, conf)
	m := s.start()
	f := s.facts()
	if f.UID != nobody || f.GID == 0 || slices.Contains(f.Groups, 0) {
		t.Errorf("the worker is %d:%d in %v", f.UID, f.GID, f.Groups)
	}
	contains(t, s.read("stderr"), "init is 65534")
	equal(t, "the counter", s.ask("/incr"), "1")
	m.reload(dogs+serving+"init_command false;", "reload failed")
	info := s.stat("dogs")
	equal(t, "the zone", fmt.Sprint(info.UID, info.Mode), "65534 -rw-------")

	m.kill()
	s.awaitGone(f.Pid)
	s.configure(strings.Replace(conf, "1m", "2m", 1))
	m = s.start()
	equal(t, "the counter", s.ask("/incr"), "2")
	m.reload(dogs+serving, "ready:")
	equal(t, "the zone's owner", s.stat("dogs").UID, 0)
	m.reload(dogs+serving+"user nobody root;", "ready:")
	m.awaitWorkers(1)
	equal(t, "group", s.facts().GID, 0)
	contains(t, m.reload(dogs+serving+"user no-such-user;", "reload failed"), `user "no-such-user"`)
	m.stop(unix.SIGTERM)
	s.wantClean()
}

func TestUserIsIgnoredWithoutRoot(t *testing.T) {
	s := newSite(t, dogs+serving+"user root;")
	cmd, uid := s.command(), os.Geteuid()
	if uid == 0 {
		uid = nobody
		s.must(errors.Join(os.Chown(s.dir, uid, uid), os.Chown(s.zones, uid, uid)))
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	contains(t, s.expect("ready:", func() { s.launch(cmd) }), `[warn]`, `"user" is ignored`)
	equal(t, "user", s.facts().UID, uid)
}

func TestStalePidFileDoesNotBlockAStart(t *testing.T) {
	s := newSite(t, dogs+serving+"pid master.pid;")
	dead := exec.Command("true")
	s.must(dead.Run())
	for _, text := range []string{fmt.Sprintln(dead.Process.Pid), "", "-1\n", "\x00\x00"} {
		s.write("master.pid", text)
		contains(t, s.run(1, "-s", "stop"), "no master is running")
		m := s.start()
		equal(t, "the pid file", s.read("master.pid"), fmt.Sprintln(m.pid))
		m.stop(unix.SIGTERM)
	}
}

func TestPidDirectiveReplacesNoOtherFile(t *testing.T) {
	s := newSite(t, dogs+serving+"pid shdict.conf;")
	before := s.read("shdict.conf")
	s.start().stop(unix.SIGTERM)
	contains(t, s.read("stderr"), "is not a pid file")
	equal(t, "the configuration", s.read("shdict.conf"), before)
}
