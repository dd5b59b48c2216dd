// Package wait polls for what another process has to do.
package wait

import "time"

// Until reports whether cond came to hold within limit. It asks at least once.
func Until(limit time.Duration, cond func() bool) bool {
	for deadline := time.Now().Add(limit); !cond(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
