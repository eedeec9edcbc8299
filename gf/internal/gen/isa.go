package main

import (
	asm "github.com/mmcloughlin/avo/build"
	op "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// gfni multiplies 64 bytes by one affine transform, and adds two such products
// with one three-way exclusive or.
var gfni = isa{
	name:     "runGFNI",
	table:    "[256]uint64",
	tiles:    []tile{{12, 128}, {6, 128}, {3, 256}, {2, 256}, {1, 256}},
	width:    reg.S512,
	move:     func(from, to op.Op) { asm.VMOVDQU64(from, to) },
	zero:     func(v op.Op) { asm.VPXORQ(v, v, v) },
	together: 2,
	prepare:  func(k *kernel) func([][]reg.Register, int) { return k.accumulateGFNI },
}

func (k *kernel) accumulateGFNI(sums [][]reg.Register, n int) {
	const xorOfThree = 0x96
	data := make([][]reg.Register, n)
	for i := range data {
		data[i] = k.loadInput(i, len(sums[0]))
	}
	matrices, products := []reg.Register{k.vector(), k.vector()}, []reg.Register{k.vector(), k.vector()}
	for o, output := range sums {
		for i := range n {
			asm.VPBROADCASTQ(op.Mem{Base: k.table, Index: k.loadFactor(i, o), Scale: 8}, matrices[i])
		}
		for v, sum := range output {
			for i := range n {
				asm.VGF2P8AFFINEQB(op.U8(0), matrices[i], data[i][v], products[i])
			}
			if n == 1 {
				asm.VPXORQ(products[0], sum, sum)
			} else {
				asm.VPTERNLOGQ(op.U8(xorOfThree), products[0], products[1], sum)
			}
		}
	}
}

// gfni256 is for processors that have GFNI without AVX-512, and so 16 registers of 32 bytes.
var gfni256 = isa{
	name:     "runGFNI256",
	table:    "[256]uint64",
	tiles:    []tile{{6, 64}, {3, 64}, {2, 128}, {1, 128}},
	width:    reg.S256,
	move:     avx2.move,
	zero:     avx2.zero,
	together: 1,
	prepare:  func(k *kernel) func([][]reg.Register, int) { return k.accumulateGFNI256 },
}

func (k *kernel) accumulateGFNI256(sums [][]reg.Register, _ int) {
	data := k.loadInput(0, len(sums[0]))
	matrix, product := k.vector(), k.vector()
	for o, output := range sums {
		asm.VPBROADCASTQ(op.Mem{Base: k.table, Index: k.loadFactor(0, o), Scale: 8}, matrix)
		for v, sum := range output {
			asm.VGF2P8AFFINEQB(op.U8(0), matrix, data[v], product)
			asm.VPXOR(product, sum, sum)
		}
	}
}

// avx2 looks up the products of each byte's two nibbles by shuffling.
var avx2 = isa{
	name:     "runAVX2",
	table:    "[256][32]byte",
	tiles:    []tile{{4, 64}, {2, 64}, {1, 128}},
	width:    reg.S256,
	move:     func(from, to op.Op) { asm.VMOVDQU(from, to) },
	zero:     func(v op.Op) { asm.VPXOR(v, v, v) },
	together: 1,
	prepare: func(k *kernel) func([][]reg.Register, int) {
		nibble, mask := asm.GP64(), k.vector()
		asm.MOVQ(op.U32(0x0f), nibble)
		asm.VMOVQ(nibble, reg.X0)
		asm.VPBROADCASTB(reg.X0, mask)
		return func(sums [][]reg.Register, _ int) { k.accumulateAVX2(sums, mask) }
	},
}

// The vector units are the limit here, so a branch is free, and spares them the
// factors 0 and 1.
func (k *kernel) accumulateAVX2(sums [][]reg.Register, mask reg.Register) {
	var low, high []reg.Register
	plane := k.address(op.Mem{Base: k.input})
	split := func() {
		for v := range sums[0] {
			low, high = append(low, k.vector()), append(high, k.vector())
			k.move(k.stretch(plane, v), low[v])
			asm.VPSRLQ(op.U8(4), low[v], high[v])
			asm.VPAND(mask, high[v], high[v])
			asm.VPAND(mask, low[v], low[v])
		}
	}
	shared := len(sums) > 1
	if shared {
		split()
	}
	table, product := k.vector(), k.vector()
	for o, output := range sums {
		factor, trivial, added := k.loadFactor(0, o), k.label("trivial"), k.label("added")
		asm.CMPQ(factor, op.U8(1))
		asm.JBE(trivial)
		if !shared {
			split()
		}
		asm.SHLQ(op.U8(5), factor)
		for half, nibbles := range [][]reg.Register{low, high} {
			asm.VBROADCASTI128(op.Mem{Base: k.table, Index: factor, Scale: 1, Disp: 16 * half}, table)
			for v, sum := range output {
				asm.VPSHUFB(nibbles[v], table, product)
				asm.VPXOR(product, sum, sum)
			}
		}
		asm.Label(string(added))
		k.aside = append(k.aside, func() {
			asm.Label(string(trivial))
			asm.JB(added)
			for v, sum := range output {
				asm.VPXOR(k.stretch(plane, v), sum, sum)
			}
			asm.JMP(added)
		})
	}
}
