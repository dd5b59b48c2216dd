package region

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Without FUTEX_PRIVATE_FLAG: the kernel must match waiters by file and offset,
// since each process has the word at another address.
const (
	futexWait = 0
	futexWake = 1
)

// Wait sleeps while *p is val, for at most d. Its result is not worth
// returning: EAGAIN, EINTR, a time-out and a wake-up meant for another all
// leave the caller to look at the word again. Only the kernel reads p, so it
// may be unmapped by now (EFAULT), and the caller need not be pinned.
func Wait(p *uint32, val uint32, d time.Duration) {
	ts := unix.NsecToTimespec(int64(d))
	_, _, _ = unix.Syscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(p)), futexWait, uintptr(val), uintptr(unsafe.Pointer(&ts)), 0, 0)
}

// Nap is Wait for a fraction of a millisecond. It keeps the goroutine's P: in
// a busy process, getting one back would take far longer than the nap.
func Nap(p *uint32, val uint32, d time.Duration) {
	ts := unix.NsecToTimespec(int64(d))
	_, _, _ = unix.RawSyscall6(unix.SYS_FUTEX, uintptr(unsafe.Pointer(p)), futexWait, uintptr(val), uintptr(unsafe.Pointer(&ts)), 0, 0)
}

// Wake wakes up to n waiters on p and returns how many it woke. It does not
// block, so a pinned goroutine may call it.
func Wake(p *uint32, n int) int {
	woken, _, errno := unix.RawSyscall(unix.SYS_FUTEX, uintptr(unsafe.Pointer(p)), futexWake, uintptr(n))
	if errno != 0 {
		return 0
	}
	return int(woken)
}

// Offer lets the scheduler preempt the goroutine if it has been wanting to. A
// request that arrives during Pin is dropped and not repeated for up to 10 ms,
// so a loop that is nearly always pinned would hog its P and hold up the
// collector. The way back from any system call honours the request.
func Offer() { _, _, _ = unix.Syscall(unix.SYS_GETPPID, 0, 0, 0) }

// MapOver replaces the pages of mem, which must be mapped already, with a
// shared mapping of fd from offset.
func MapOver(mem []byte, fd int, offset int64) error {
	_, err := unix.MmapPtr(fd, offset, unsafe.Pointer(unsafe.SliceData(mem)), uintptr(len(mem)),
		unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_FIXED)
	return err
}
