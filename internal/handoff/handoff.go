// Package handoff names what a master hands to a worker. Workers in other
// languages rely on these names, which docs/master.md describes.
package handoff

// Variables in a worker's environment.
const (
	// ListenFDs, ListenPID and ListenFDNames are those of sd_listen_fds(3).
	ListenFDs     = "LISTEN_FDS"
	ListenPID     = "LISTEN_PID"
	ListenFDNames = "LISTEN_FDNAMES"

	WorkerID    = "SHDICT_WORKER_ID"
	WorkerCount = "SHDICT_WORKER_COUNT"
	Dir         = "SHDICT_DIR"
	Zones       = "SHDICT_ZONES"

	// MaxBytesInFlight is the directive max_bytes_in_flight, in bytes.
	MaxBytesInFlight = "SHDICT_MAX_BYTES_IN_FLIGHT"
	// StatusFile is the path of a file that holds a Status.
	StatusFile = "SHDICT_STATUS_FILE"

	// ReadyFD is a pipe on which the worker writes the lines Starting and Ready.
	ReadyFD = "SHDICT_READY_FD"
	// MasterFD is a pipe that ends when the master does. While it has O_ASYNC,
	// the kernel then kills the worker's process group.
	MasterFD = "SHDICT_MASTER_FD"
)

// Lines on the pipe ReadyFD.
const (
	Starting = "starting" // a promise to send Ready, for which the master then waits longer
	Ready    = "ready"
)

const (
	// FirstListener is SD_LISTEN_FDS_START.
	FirstListener = 3
	// ZoneSeparator is the one printable character that no zone's name holds.
	ZoneSeparator = "/"
)
