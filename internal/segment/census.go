package segment

import (
	"io"

	"github.com/shdict/shdict/lock"
)

// A Census lists who is attached to a zone. Taking it waits for nobody.
type Census struct {
	Layout      Layout
	Attachments []Attachment
	// Resizer has closed the gate in order to resize the zone, or is 0.
	Resizer lock.ID
	// Holders has the ID in each shard's lock, or 0. A holder may be dead.
	Holders []lock.ID
}

// An Attachment is one open handle.
type Attachment struct {
	ID lock.ID
	// OwnPID is the pid in the process's own namespace. It is 0 for release v0.1.
	OwnPID int
	// PID is the pid in the caller's /proc, of a process that was seen to have the
	// attachment. It is 0 if the process is outside that namespace, or another user's.
	PID int
}

// A HolderReader returns who has the lock of the shard at an offset of the file.
type HolderReader func(file io.ReaderAt, offset int64) (lock.ID, error)
