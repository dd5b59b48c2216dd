// Package saving lets a process that saves a zone say so to the others. A save takes
// time, and misses the keys that are deleted meanwhile, so package table puts off
// deleting a version that the file may need.
//
// It is advice only: nobody waits for anybody, and a save that is killed is over.
package saving

import "github.com/shdict/shdict/dict"

// A save holds one of these named locks. There are several, since named locks are
// exclusive and saves may overlap. The names are shared with other releases.
var locks = [...]string{"saving:0", "saving:1", "saving:2", "saving:3"}

// Begin announces a save, until end is called. A fifth save at once goes unannounced.
func Begin(d *dict.Dict) (end func()) {
	for _, name := range locks {
		if unlock, ok, _ := d.TryLock(name); ok { // the save itself will meet any error
			return unlock
		}
	}
	return func() {}
}

// InProgress reports whether a save is announced. Two callers at the same instant may
// take each other for one.
func InProgress(d *dict.Dict) bool {
	for _, name := range locks {
		unlock, free, _ := d.TryLock(name)
		if !free {
			return true
		}
		unlock()
	}
	return false
}
