package handoff

import "time"

// Status is the JSON in the file StatusFile. It passes between releases, so
// fields may be added but never changed.
type Status struct {
	Restarts uint64                `json:"restarts"`
	Reload   Outcome               `json:"reload,omitzero"`
	Zones    map[string]ZoneStatus `json:"zones,omitempty"`
}

// ZoneStatus describes a zone that the master serves. Inode and State tell the
// next master what a killed one has left.
type ZoneStatus struct {
	Inode uint64  `json:"inode"`
	State string  `json:"state,omitempty"`
	Save  Outcome `json:"save,omitzero"`
}

// Outcome is when something last ended, and whether it succeeded.
type Outcome struct {
	Time time.Time `json:"time"`
	OK   bool      `json:"ok"`
}
