package region

import (
	"math"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Without FUTEX_PRIVATE_FLAG: the kernel must match waiters by file and offset,
// since each process has the word at another address. A waiter's bit set names its
// CPU, and its time-out is a point on CLOCK_MONOTONIC.
const (
	futexWaitBitset = 9
	futexWakeBitset = 10
	noCPU           = 1 << 31
	anyCPU          = noCPU - 1
)

func thisCPU() uintptr {
	var cpu uint32
	_, _, _ = unix.RawSyscall(unix.SYS_GETCPU, uintptr(unsafe.Pointer(&cpu)), 0, 0)
	return 1 << (cpu % 31)
}

// Wait sleeps while *p is val, for at most d. Its result is not worth
// returning: EAGAIN, EINTR, a time-out and a wake-up meant for another all
// leave the caller to look at the word again. Only the kernel reads p, so it
// may be unmapped by now (EFAULT), and the caller need not be pinned.
func Wait(p *uint32, val uint32, d time.Duration) { WaitBits(p, val, uint32(thisCPU()), d) }

// WaitShort is Wait for a fraction of a millisecond. It keeps the goroutine's P: in
// a busy process, getting one back would take far longer than the wait.
func WaitShort(p *uint32, val uint32, d time.Duration) { rawWait(p, val, d, thisCPU()) }

// WaitPassive is WaitShort for one who is no waiter, and so must not use up a wake-up.
func WaitPassive(p *uint32, val uint32, d time.Duration) { rawWait(p, val, d, noCPU) }

func rawWait(p *uint32, val uint32, d time.Duration, cpu uintptr) {
	until := unix.NsecToTimespec(nanotime() + int64(d))
	_, _, _ = unix.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(p)), futexWaitBitset, uintptr(val), uintptr(unsafe.Pointer(&until)), 0, cpu)
}

// Wake wakes up to n waiters on p and returns how many it woke. It does not
// block, so a pinned goroutine may call it.
func Wake(p *uint32, n int) int { return wake(p, n, anyCPU) }

func wake(p *uint32, n int, cpus uintptr) int {
	woken, _, errno := unix.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(p)), futexWakeBitset, uintptr(n), 0, 0, cpus)
	if errno != 0 {
		return 0
	}
	return int(woken)
}

// WakeOne wakes one waiter on p. One that fell asleep on this very CPU has most
// likely made way for the caller, and gets the CPU back: the kernel would keep it
// waiting until the next tick.
func WakeOne(p *uint32) {
	if wake(p, 1, thisCPU()) == 0 {
		Wake(p, 1)
		return
	}
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
}

// AllowPreempt lets the scheduler preempt the goroutine if it has been wanting to. A
// request that arrives during Pin is dropped and not repeated for up to 10 ms,
// so a loop that is nearly always pinned would hog its P and hold up the
// collector. The way back from any system call honours the request.
func AllowPreempt() { _, _, _ = unix.Syscall(unix.SYS_GETPPID, 0, 0, 0) }

// MapOver replaces the pages of mem, which must be mapped already, with a
// shared mapping of fd from offset.
func MapOver(mem []byte, fd int, offset int64) error {
	_, err := unix.MmapPtr(fd, offset, unsafe.Pointer(unsafe.SliceData(mem)), uintptr(len(mem)),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_FIXED)
	return err
}

// WaitBits is Wait for a sleeper that only a WakeAll with one of these bits wakes.
func WaitBits(p *uint32, val, bits uint32, d time.Duration) {
	until := unix.NsecToTimespec(nanotime() + int64(d))
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(p)), futexWaitBitset, uintptr(val), uintptr(unsafe.Pointer(&until)), 0, uintptr(bits))
}

// WakeAll wakes all who sleep on p with one of these bits.
func WakeAll(p *uint32, bits uint32) { wake(p, math.MaxInt32, uintptr(bits)) }

// SignalAction is the kernel's struct sigaction on amd64 and arm64. Its zero value is SIG_DFL.
type SignalAction struct{ handler, flags, restorer, mask uint64 }

// Ignores reports whether a is SIG_IGN.
func (a *SignalAction) Ignores() bool { return a.handler == 1 }

// Sigaction is the raw system call. os/signal cannot give a stop signal its default back.
func Sigaction(sig unix.Signal, set, old *SignalAction) {
	const maskBytes = 8
	_, _, _ = unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), uintptr(unsafe.Pointer(set)), uintptr(unsafe.Pointer(old)), maskBytes, 0, 0)
}
