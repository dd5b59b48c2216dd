//go:build linux

// Package stall gives tests a process that is stopped with a zone's lock in its
// hand. The process is the test binary, which importing this package prepares.
package stall

import (
	"errors"
	"log"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/dev/testenv"
	"github.com/shdict/shdict/shm"
)

const envZone = "SHDICT_TEST_STALL"

// Key is the key whose shard is held.
const Key = "stalled"

func init() {
	if name := os.Getenv(envZone); name != "" {
		z, err := shm.Attach(name)
		for value := dict.Bytes(make([]byte, 16<<10)); err == nil; {
			_, err = z.Set(Key, value)
		}
		log.Fatal(err)
	}
}

// Holder returns the process once it is stopped with the lock. The test's end kills it.
func Holder(t *testing.T, dir, zone string) *os.Process {
	t.Helper()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	z, err := shm.Attach(zone, shm.Dir(dir), shm.Timeout(20*time.Millisecond))
	must(err)
	defer z.Close()
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), envZone+"="+zone, "SHDICT_DIR="+dir)
	must(cmd.Start())
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	})
	testenv.Eventually(t, "a stop with the lock", func() bool {
		must(cmd.Process.Signal(syscall.SIGSTOP))
		_, err := syscall.Wait4(cmd.Process.Pid, nil, syscall.WUNTRACED, nil) // until every thread has stopped
		must(err)
		if _, err = z.Stats(); errors.Is(err, dict.ErrBusy) {
			return true
		}
		must(cmd.Process.Signal(syscall.SIGCONT))
		return false
	})
	return cmd.Process
}
