//go:build linux && shdictdebug

package shm_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/shm"
)

func TestAKilledCreatorMakesWayForThoseWhoWait(t *testing.T) {
	s := mounted(t, "tmpfs", "size=64m")
	replicas := s.startReplicas(3)
	first := s.start(largeCreator).expect("halted")
	for _, r := range replicas {
		r.say("open dogs 40")
	}
	for _, r := range replicas {
		s.soon("the replica waits for its turn", func() bool { return hasFolderOpen(r, s.dir) })
	}
	first.kill()
	if got := tally(replicas); got["ok"] != 3 {
		t.Errorf("got %v", got)
	}
}

var largeCreator = newRole("large creator", func([]string) {
	haltAt(1)
	sure(shm.Create(zoneName, 40<<20))
})

func hasFolderOpen(c *child, dir string) bool {
	fds := fmt.Sprintf("/proc/%d/fd/", c.cmd.Process.Pid)
	for _, fd := range sure(os.ReadDir(fds)) {
		if info, err := os.Stat(fds + fd.Name()); err == nil && os.SameFile(info, sure(os.Stat(dir))) {
			return true
		}
	}
	return false
}

func TestTimeoutEndsTheWaitForAStoppedCreator(t *testing.T) {
	s := newSite(t)
	c := s.start(creator, "1").expect("halted")
	opts := []shm.Option{shm.Dir(s.dir), shm.Timeout(20 * time.Millisecond)}
	for _, err := range []error{errOf(shm.Create(zoneName, 1<<20, opts...)), errOf(shm.Open(zoneName, 1<<20, opts...))} {
		if busy, ok := errors.AsType[*dict.BusyError](err); !ok || busy.PID != c.cmd.Process.Pid || busy.Held < 20*time.Millisecond {
			t.Errorf("got %v, want it to name process %d", err, c.cmd.Process.Pid)
		}
	}
	s.keep(shm.Create("cats", 1<<20, opts...))
	c.kill()
	s.keep(shm.Open(zoneName, 1<<20, opts...))
}

func TestTimeoutEndsOpensWaitForAStoppedResize(t *testing.T) {
	s := newSite(t)
	s.haltInResize()
	s.wantErr(errOf(shm.Open(zoneName, 1<<20, shm.Dir(s.dir), shm.Timeout(20*time.Millisecond))), dict.ErrBusy, "process")
}

func TestAStoppedCreatorIsLeftBehind(t *testing.T) {
	t.Parallel() // it waits for five seconds
	s := newSite(t)
	s.start(creator, "1").expect("halted")
	s.keep(shm.Open(zoneName, 1<<20, shm.Dir(s.dir), shm.ForCache())) // whose time-out is shorter
}

// refuseTmpfile has the kernel answer this goroutine's O_TMPFILE as gVisor does.
func refuseTmpfile() {
	runtime.LockOSThread()
	const load, jump = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_K
	filter := []unix.SockFilter{
		{Code: load, K: 0}, // the call's number
		{Code: jump | unix.BPF_JEQ, K: unix.SYS_OPENAT, Jf: 3},
		{Code: load, K: 32}, // its third argument
		{Code: jump | unix.BPF_JSET, K: unix.O_TMPFILE &^ unix.O_DIRECTORY, Jf: 1},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EOPNOTSUPP)},
		{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(&program))); errno != 0 {
		panic(errno)
	}
}

// confinedCreator lacks /proc or O_TMPFILE. It halts at the store given, if not 0.
var confinedCreator = newRole("confined creator", func(args []string) {
	map[string]func(){"proc": hideProc, "tmpfile": refuseTmpfile}[args[0]]()
	haltAt(number(args[2]))
	z := sure(shm.Create(args[1], 1<<20, shm.Mode(0o640)))
	sure(z.Set("Jim", dict.Number(8)))
	fmt.Println(errors.Is(errOf(shm.Create(args[1], 1<<20)), fs.ErrExist))
	<-orders
})

func TestAZoneIsCreatedUnderATemporaryNameWhereItHasTo(t *testing.T) {
	for _, lack := range []string{"proc", "tmpfile"} {
		t.Run(lack, func(t *testing.T) {
			if lack == "tmpfile" && os.Getenv("SHDICT_TEST_EXEC") != "" {
				t.Skip("skipped: the emulator has no seccomp")
			}
			s := newSite(t)
			prefix := s.unshare("--mount")
			prefix = append(prefix[:1], prefix[3:]...) // no fork, so that a kill ends the creator itself
			wantFiles := func(files, zones int) {
				t.Helper()
				if got := sure(os.ReadDir(s.dir)); len(got) != files || len(sure(shm.List(shm.Dir(s.dir)))) != zones {
					t.Fatalf("the folder has %v, want %d files and %d zones", got, files, zones)
				}
			}
			halted := s.startIn(prefix, confinedCreator, lack, zoneName, "1").expect("halted")
			wantFiles(1, 0)
			s.startIn(prefix, confinedCreator, lack, "cats", "0").expect("true")
			wantFiles(2, 1)
			halted.kill()
			s.startIn(prefix, confinedCreator, lack, zoneName, "0").expect("true")
			wantFiles(2, 2)

			s.resize(2 << 20) // while its creator is attached
			s.want(s.attach(), "Jim", "8")
			if mode := sure(os.Stat(s.path())).Mode(); mode != 0o640 {
				t.Errorf("the mode is %v", mode)
			}
		})
	}
}
