// The NEON kernel, written by hand since avo knows only x86. Like the AVX2 one,
// it keeps 64 bytes of four outputs in registers while it passes over the
// inputs, and multiplies by looking up nibbles.
//
// V0-V15 hold the sums, V16-V19 and V20-V23 an input's low and high nibbles,
// V24 and V25 a factor's tables, and V31 the nibble mask.

#include "textflag.h"

#define BLOCKS  R0
#define INS     R1
#define INCOUNT R2
#define ADDS    R3  // of the current outputs, as are OUTS and FACTORS
#define HASADD  R4
#define OUTS    R5
#define STRIDE  R6
#define FACTORS R7
#define SIZE    R8
#define TABLE   R9
#define LEFT    R10 // outputs
#define OFFSET  R11
#define CURSOR  R12 // in a list of places
#define FACTOR  R13
#define COUNT   R14 // inputs left

// NEXT points R16 at the current stretch of the plane at CURSOR, and advances CURSOR.
#define NEXT \
	LDPW.P 8(CURSOR), (R15, R16);  \
	ADD    R15<<1, R15, R15;       \
	MOVD   (BLOCKS)(R15<<3), R15;  \
	MADD   SIZE, R15, R16, R16;    \
	ADD    OFFSET, R16, R16

#define LOAD(a, b, c, d)  NEXT; VLD1 (R16), [a.B16, b.B16, c.B16, d.B16]
#define STORE(a, b, c, d) NEXT; VST1 [a.B16, b.B16, c.B16, d.B16], (R16)
#define ZERO(a, b, c, d)  VMOVI $0, a.B16; VMOVI $0, b.B16; VMOVI $0, c.B16; VMOVI $0, d.B16

#define SPLIT(low, high) \
	VUSHR $4, low.B16, high.B16; \
	VAND  V31.B16, low.B16, low.B16

#define INPUT \
	LOAD(V16, V17, V18, V19); \
	SPLIT(V16, V20); SPLIT(V17, V21); SPLIT(V18, V22); SPLIT(V19, V23)

#define PRODUCT(low, high, sum) \
	VTBL low.B16, [V24.B16], V26.B16;  \
	VTBL high.B16, [V25.B16], V27.B16; \
	VEOR V26.B16, V27.B16, V26.B16;    \
	VEOR V26.B16, sum.B16, sum.B16

// MULTIPLY adds the input, times its factor for output o, to four sums.
#define MULTIPLY(o, a, b, c, d) \
	MOVBU o(FACTOR), R15;            \
	ADD   R15<<5, TABLE, R15;        \
	VLD1  (R15), [V24.B16, V25.B16]; \
	PRODUCT(V16, V20, a); PRODUCT(V17, V21, b); PRODUCT(V18, V22, c); PRODUCT(V19, V23, d)

#define REWIND MOVD INS, CURSOR; MOVD INCOUNT, COUNT; MOVD FACTORS, FACTOR

#define ADVANCE(n) ADD $(8*n), ADDS; ADD $(8*n), OUTS; ADD $n, FACTORS; SUB $n, LEFT

// func runNEON(blocks [][]byte, in, add, out []place, factors []byte, size int, table *[256][32]byte)
TEXT ·runNEON(SB), NOSPLIT, $0-136
	MOVD  blocks_base+0(FP), BLOCKS
	MOVD  in_base+24(FP), INS
	MOVD  in_len+32(FP), INCOUNT
	MOVD  add_base+48(FP), ADDS
	MOVD  add_len+56(FP), HASADD
	MOVD  out_base+72(FP), OUTS
	MOVD  out_len+80(FP), STRIDE
	MOVD  factors_base+96(FP), FACTORS
	MOVD  size+120(FP), SIZE
	MOVD  table+128(FP), TABLE
	MOVD  STRIDE, LEFT
	VMOVI $15, V31.B16
	CBZ   SIZE, done

four:
	CMP  $4, LEFT
	BLT  one
	MOVD ZR, OFFSET

fourStretch:
	CBZ  HASADD, fourZero
	MOVD ADDS, CURSOR
	LOAD(V0, V1, V2, V3)
	LOAD(V4, V5, V6, V7)
	LOAD(V8, V9, V10, V11)
	LOAD(V12, V13, V14, V15)
	B    fourStarted

fourZero:
	ZERO(V0, V1, V2, V3)
	ZERO(V4, V5, V6, V7)
	ZERO(V8, V9, V10, V11)
	ZERO(V12, V13, V14, V15)

fourStarted:
	REWIND
	CBZ COUNT, fourStore

fourInput:
	INPUT
	MULTIPLY(0, V0, V1, V2, V3)
	MULTIPLY(1, V4, V5, V6, V7)
	MULTIPLY(2, V8, V9, V10, V11)
	MULTIPLY(3, V12, V13, V14, V15)
	ADD  STRIDE, FACTOR
	SUB  $1, COUNT
	CBNZ COUNT, fourInput

fourStore:
	MOVD OUTS, CURSOR
	STORE(V0, V1, V2, V3)
	STORE(V4, V5, V6, V7)
	STORE(V8, V9, V10, V11)
	STORE(V12, V13, V14, V15)
	ADD  $64, OFFSET
	CMP  SIZE, OFFSET
	BLT  fourStretch
	ADVANCE(4)
	B    four

one:
	CBZ  LEFT, done
	MOVD ZR, OFFSET

oneStretch:
	ZERO(V0, V1, V2, V3)
	CBZ  HASADD, oneStarted
	MOVD ADDS, CURSOR
	LOAD(V0, V1, V2, V3)

oneStarted:
	REWIND
	CBZ COUNT, oneStore

oneInput:
	INPUT
	MULTIPLY(0, V0, V1, V2, V3)
	ADD  STRIDE, FACTOR
	SUB  $1, COUNT
	CBNZ COUNT, oneInput

oneStore:
	MOVD OUTS, CURSOR
	STORE(V0, V1, V2, V3)
	ADD  $64, OFFSET
	CMP  SIZE, OFFSET
	BLT  oneStretch
	ADVANCE(1)
	B    one

done:
	RET
