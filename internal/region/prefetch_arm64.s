#include "textflag.h"

TEXT ·prefetch(SB), NOSPLIT|NOFRAME, $0-32
	MOVD	base+0(FP), R0
	MOVD	refs_base+8(FP), R1
	MOVD	refs_len+16(FP), R2
loop:
	CBZ	R2, done
	MOVWU.P	4(R1), R3
	ADD	R3<<2, R0, R3
	PRFM	(R3), PLDL1KEEP
	SUB	$1, R2
	B	loop
done:
	RET
