// Package jobctl keeps a terminal's job control from freezing a zone. A process
// that is stopped with a lock in its hand holds up every other until it is
// continued, so our programs catch SIGTSTP, SIGTTIN and SIGTTOU, and stop
// themselves a moment later, when they hold none.
//
// SIGSTOP and the cgroup freezer cannot be caught.
package jobctl

import "sync"

// postponed is write-locked to stop.
var postponed sync.RWMutex

// Postpone keeps the process from stopping until done is called. It is for work
// that others wait for although no shard is locked, such as a resize. Calls may
// overlap, but not nest.
func Postpone() (done func()) {
	postponed.RLock()
	return postponed.RUnlock
}
