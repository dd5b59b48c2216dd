//go:build linux

package region

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/shdict/shdict/internal/dev/testenv"
)

// mapTwice returns one word of a file at two addresses.
func mapTwice(t *testing.T) (words [2]*uint32) {
	f, err := os.Create(filepath.Join(testenv.ZoneDir(t), "word"))
	if err != nil || f.Truncate(4) != nil {
		t.Fatal(err)
	}
	defer f.Close()
	for i := range words {
		mem, err := mmap.Map(f, mmap.RDWR, 0)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = mem.Unmap() })
		words[i] = Cast[uint32](mem)
	}
	return words
}

// A private futex is matched by address, and would fail this.
func TestAWakeFindsAWaiterAtAnotherAddress(t *testing.T) {
	words, done := mapTwice(t), make(chan struct{})
	go func() {
		for *words[0] == 0 {
			Wait(words[0], 0, time.Hour)
		}
		close(done)
	}()
	testenv.Eventually(t, "a waiter to wake", func() bool { return Wake(words[1], 1) == 1 })
	*words[1] = 1
	Wake(words[1], 1)
	<-done
}

func TestHandOverWakesAWaiterOnAnyCPU(t *testing.T) {
	word, done := mapTwice(t)[0], make(chan struct{}, 1)
	for range 20 {
		go func() { Wait(word, 0, time.Hour); done <- struct{}{} }()
		testenv.Eventually(t, "the waiter to wake", func() bool { WakeOne(word); return len(done) == 1 })
		<-done
	}
}

func TestOneWhoDozesTakesNoWakeUp(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	word, done := mapTwice(t)[0], make(chan struct{}, 1)
	go func() {
		for range 100 {
			WaitPassive(word, 0, 100*time.Microsecond)
		}
		done <- struct{}{}
	}()
	for len(done) == 0 {
		if Wake(word, 1) != 0 {
			t.Fatal("it was woken")
		}
	}
}

// Each of these waits would otherwise take an hour.
func TestAWaitEndsOnAChangeATimeOutASignalAndAnUnmapping(t *testing.T) {
	word := mapTwice(t)[0]
	Wait(word, 1, time.Hour)
	WaitShort(word, 1, time.Hour)
	start := Nanotime()
	for Nanotime()-start < int64(time.Millisecond) {
		Wait(word, 0, time.Millisecond)
	}

	tid, done := make(chan int), make(chan struct{}, 1)
	go func() {
		runtime.LockOSThread()
		tid <- unix.Gettid()
		Wait(word, 0, time.Hour)
		done <- struct{}{}
	}()
	thread := <-tid
	testenv.Eventually(t, "EINTR", func() bool { return len(done) == 1 || unix.Tgkill(os.Getpid(), thread, unix.SIGURG) != nil })

	mem, err := unix.Mmap(-1, 0, 4096, unix.PROT_NONE, unix.MAP_SHARED|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(mem) }()
	if err := unix.Mprotect(mem, unix.PROT_READ); err != nil {
		t.Fatal(err)
	}
	gone := Cast[uint32](mem)
	if err := unix.Mprotect(mem, unix.PROT_NONE); err != nil {
		t.Fatal(err)
	}
	if Wait(gone, 0, time.Hour); Wake(gone, 1) != 0 {
		t.Error("woke a waiter on memory that is gone")
	}
}
