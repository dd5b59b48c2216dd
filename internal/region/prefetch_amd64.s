#include "textflag.h"

TEXT ·prefetch(SB), NOSPLIT, $0-32
	MOVQ	base+0(FP), AX
	MOVQ	refs_base+8(FP), SI
	MOVQ	refs_len+16(FP), CX
loop:
	DECQ	CX
	JL	done
	MOVL	(SI)(CX*4), DX
	PREFETCHT0	(AX)(DX*4)
	JMP	loop
done:
	RET
