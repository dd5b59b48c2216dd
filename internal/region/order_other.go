//go:build race || !(amd64 || arm64)

package region

import "sync/atomic"

// fence is the target of read-modify-writes that serve as full fences.
var fence atomic.Uint32

// LoadFence keeps the loads before it ahead of the loads after it.
func LoadFence() { fence.Add(1) }

// StoreFence keeps the stores before it ahead of the stores after it.
func StoreFence() { fence.Add(1) }

func pause() {}
