//go:build linux

package master

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
)

// shrinkFolder gives the site a zones' folder of a size.
func (s *site) shrinkFolder(size string) { s.zones = s.mountTmpfs(s.zones, size) }

// mountTmpfs mounts one on dir in the mount namespace of another process, and
// returns its path through that process's root.
func (s *site) mountTmpfs(dir, size string) string {
	mounter := exec.Command("sh", "-c", `mount --make-rprivate / && mount -t tmpfs -o size=$0 none "$1" && echo && exec sleep 600`, size, dir)
	mounter.SysProcAttr = inNamespaces(s.t, unix.CLONE_NEWNS)
	out, err := mounter.StdoutPipe()
	s.must(err)
	s.must(mounter.Start())
	s.t.Cleanup(func() {
		_ = mounter.Process.Kill()
		_ = mounter.Wait()
	})
	if !bufio.NewScanner(out).Scan() {
		s.t.Skip("skipped: this user may not mount a tmpfs")
	}
	return fmt.Sprint("/proc/", mounter.Process.Pid, "/root", dir)
}

// logOut does what logind's RemoveIPC does.
func (s *site) logOut() {
	files, err := filepath.Glob(s.zones + "/*")
	s.must(err)
	for _, path := range files {
		s.must(os.RemoveAll(path))
	}
}

func TestMasterRecoversFromALogout(t *testing.T) {
	s := newSite(t, "lua_shared_dict dogs 6m shards=2 mode=0660; worker_command $TEST worker plain; shm_dir zones/app;")
	s.shrinkFolder("8m") // which holds the zone only once
	s.must(os.Symlink(s.zones, s.path("zones")))
	top := s.zones
	s.zones = s.path("zones/app")
	s.must(os.Mkdir(s.zones, 0o750))
	s.addr = s.privateFile(".sock")
	m := s.start()
	z := s.attach("dogs")
	s.fill(z, 3000)
	s.set(z, "Jim", "8", dict.TTL(time.Hour))
	for round := range 2 {
		s.expect("is bound again", func() {
			s.must(os.Rename(s.zones, top+"/gone")) // or the master could put a file back before the folder goes
			s.must(os.RemoveAll(top + "/gone"))
		})
		equal(t, "the counter", s.ask("/incr"), fmt.Sprint(round+1))
	}
	s.must(z.Check())
	equal(t, "entries", s.count(z), 3002)
	if ttl, err := z.TTL("Jim"); err != nil || ttl <= 0 || ttl > time.Hour {
		t.Errorf("TTL %v, %v", ttl, err)
	}
	info := s.stat("dogs")
	equal(t, "the zone", fmt.Sprint(info.Mode, info.Shards, info.Mastered), "-rw-rw---- 2 true")
	s.run(0, "-s", "reload", "-w")
	m.stop(unix.SIGTERM)
	s.wantClean()
}

func TestNoAcknowledgedWriteIsLostWithTheFile(t *testing.T) {
	s := newSite(t, dogs+"listen $LISTEN; worker_processes 2; worker_command "+testenv.Build(t, "./cmd/shdict-worker")+";")
	s.start()
	c, acknowledged := s.client(true), 0
	defer c.CloseIdleConnections()
	incr := func() bool {
		_, err := post(c, "/v1/dogs/hits?op=incr&init=0")
		if err == nil {
			acknowledged++
		}
		return err == nil
	}
	incr()
	s.logOut()
	testenv.Eventually(t, "the zone to be back", func() bool { return incr() && strings.Contains(s.read("stderr"), "is back") })
	s.wantValue(s.attach("dogs"), "hits", fmt.Sprint(acknowledged))
}

func TestOrdersRightAfterALogout(t *testing.T) {
	s := newSite(t, savedDogs+serving)
	s.start()
	z := s.attach("dogs")
	s.fill(z, 100)
	s.logOut()
	s.run(0, "-s", "reload", "-w")
	equal(t, "entries", s.count(z), 100)

	s.logOut()
	s.run(0, "-s", "upgrade", "-w")
	m := s.follow(s.facts().Master)
	s.fill(z, 200)
	s.logOut()
	s.run(0, "-s", "stop")
	m.wait()
	equal(t, "saved entries", s.entriesIn("dogs.jsonl"), 200)
	equal(t, "files set aside", s.kept(), "[]")
	s.wantClean()
}

func TestLogoutDuringAnUpgradeThatIsRolledBack(t *testing.T) {
	s := newSite(t, dogs+idle)
	m := s.start()
	z := s.attach("dogs")
	next := m.upgrade()
	s.expect("is back", s.logOut)
	s.set(z, "Jim", "8")
	inode := fmt.Sprint(":", identify(s.zonePath("dogs")).Inode, " 0 0\n")
	testenv.Eventually(t, "both masters to claim the zone", func() bool {
		locks, _ := os.ReadFile("/proc/locks")
		return strings.Count(string(locks), inode) == 2
	})
	next.order(unix.SIGQUIT, "this one carries on")
	s.wantValue(z, "Jim", "8")
	s.run(0, "-s", "stop", "-w")
	s.wantClean()
}

func TestStoppedProgramDoesNotHoldUpARecovery(t *testing.T) {
	s := newSite(t, dogs+serving)
	s.start()
	s.ask("/incr")
	worker := s.facts().Pid
	s.must(unix.Kill(worker, unix.SIGSTOP))
	s.expect("is back, with 1 entry", s.logOut)
	s.must(unix.Kill(worker, unix.SIGCONT))
}

func TestMovedZoneGetsItsNameBack(t *testing.T) {
	s := newSite(t, dogs+serving)
	s.start()
	s.ask("/incr")
	s.expect("is linked back", func() { s.must(os.Rename(s.zonePath("dogs"), s.zones+"/elsewhere")) })
	s.wantValue(s.attach("dogs"), "hits", "1")
}

func TestZoneThatAnotherProgramMadeAnewIsAdopted(t *testing.T) {
	s := newSite(t, savedDogs+idle)
	m := s.start()
	s.fill(s.attach("dogs"), 300)
	s.expect("in service again, with 100 entries", func() { s.must(os.Rename(s.plant("new"), s.zonePath("dogs"))) })
	m.stop(unix.SIGTERM)
	equal(t, "entries saved and set aside", fmt.Sprint(s.entriesIn("dogs.jsonl"), s.kept()), "100[300]")
	s.wantClean()
}
