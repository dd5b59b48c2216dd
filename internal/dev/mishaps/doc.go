// Package mishaps tests caches, limiters, queues and locks together, through their public
// calls, while their processes are killed and stopped and their zone is resized. What has to
// hold is kept outside the zone, in a ledger. SHDICT_MISHAPS sets the length of the run.
package mishaps
