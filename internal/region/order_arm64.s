//go:build !race

#include "textflag.h"

TEXT ·LoadFence(SB), NOSPLIT|NOFRAME, $0-0
	DMB	$0x9 // ISHLD
	RET

TEXT ·StoreFence(SB), NOSPLIT|NOFRAME, $0-0
	DMB	$0xa // ISHST
	RET

// YIELD is a no-op on most cores; ISB really waits.
TEXT ·pause(SB), NOSPLIT|NOFRAME, $0-0
	ISB	$15
	RET
