// Package announce lets a process that saves or loads a zone say so to the others. Both
// take time. A save misses the keys that are deleted meanwhile, so package table puts off
// deleting a version that the file may need. During a load, it does not give up on a
// version whose rows may still come.
//
// It is advice only: nobody waits for anybody, and an activity that is killed is over.
package announce

import (
	"slices"

	"github.com/shdict/shdict/dict"
	"github.com/shdict/shdict/internal/handle"
)

// An Activity is a set of named locks, of which whoever does it holds one. There are
// several, since named locks are exclusive and saves or loads may overlap.
type Activity [4]string

// The names are shared with other releases.
var (
	Save = Activity{"saving:0", "saving:1", "saving:2", "saving:3"}
	Load = Activity{"loading:0", "loading:1", "loading:2", "loading:3"}
)

// Begin announces the activity, until end is called. A fifth at once goes unannounced.
func (a *Activity) Begin(d *dict.Dict) (end func()) {
	for _, name := range a {
		if unlock, ok, _ := d.TryLock(name); ok { // the activity itself will meet any error
			return unlock
		}
	}
	return func() {}
}

// InProgress reports whether the activity is announced.
func (a *Activity) InProgress(d *dict.Dict) bool {
	return slices.ContainsFunc(a[:], (*handle.Handle)(d).Locked)
}
