//go:build !amd64

package region

func ticks() uint64        { return 0 }
func ticksAreSteady() bool { return false }
