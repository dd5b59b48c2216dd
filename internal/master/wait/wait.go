// Package wait says how long the master waits for other processes.
package wait

import "time"

// These are variables for tests, which must neither sit them out nor fail on a busy machine.
var (
	// Lock is for a process that holds a zone's lock.
	Lock = 2 * time.Second
	// Ready is for a worker that has promised to report or never rests, and for a
	// new master to bind its control socket.
	Ready = 10 * time.Second
	// Steady is for a worker to show that it does not keep dying.
	Steady = 2 * time.Second
	// Orphans is for the workers of a killed master to close its sockets.
	Orphans = 2500 * time.Millisecond
	// Socket is for a master to put back its control socket.
	Socket = 2 * time.Second
	// Upgrade is for the new master of "-s upgrade" to start.
	Upgrade = 5 * time.Minute
	// Quit lets a USR2 that was sent just before a QUIT catch up. Signals that are
	// pending together arrive lowest first, which would turn an upgrade into a stop.
	// On a busy host, the thread that took the USR2 may also wait for a core.
	Quit = 200 * time.Millisecond
	// Progress is between two lines in the log about a long load.
	Progress = 2 * time.Second
)

// Until reports whether cond came to hold within limit. It asks at least once.
func Until(limit time.Duration, cond func() bool) bool {
	for deadline := time.Now().Add(limit); !cond(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
