//go:build !race

package region

// LoadFence keeps the loads before it ahead of the loads after it. A load-acquire
// would not: it holds back only what follows it.
func LoadFence()

// StoreFence keeps the stores before it ahead of the stores after it. A
// store-release would not: it waits only for what precedes it.
func StoreFence()

func pause()
