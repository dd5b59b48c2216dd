package childtest

import "syscall"

// Stop sends SIGSTOP, and waits until all of the child's threads have stopped.
func (c *Child) Stop() {
	c.t.Helper()
	c.Signal(syscall.SIGSTOP)
	var status syscall.WaitStatus
	if _, err := syscall.Wait4(c.cmd.Process.Pid, &status, syscall.WUNTRACED, nil); err != nil || !status.Stopped() {
		c.t.Fatalf("the child did not stop: %v, status %#x", err, status)
	}
}
