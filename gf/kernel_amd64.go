package gf

import (
	"github.com/klauspost/cpuid/v2"
	"golang.org/x/sys/cpu"
)

//go:generate go run -C internal/gen . -out ../../kernel_amd64.s

const (
	gfni    kernel = "gfni"
	gfni256 kernel = "gfni256"
	avx2    kernel = "avx2"
)

func kernels() []kernel {
	var all []kernel
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512GFNI {
		all = append(all, gfni)
	}
	// Package cpu tells of GFNI only together with AVX-512.
	if cpu.X86.HasAVX2 && cpuid.CPU.Has(cpuid.GFNI) {
		all = append(all, gfni256)
	}
	if cpu.X86.HasAVX2 {
		all = append(all, avx2)
	}
	return append(all, portable)
}

func (k kernel) run(blocks [][]byte, in, add, out []place, factors []byte, size int) {
	switch k {
	case gfni:
		runGFNI(blocks, in, add, out, factors, size, bitMatrices)
	case gfni256:
		runGFNI256(blocks, in, add, out, factors, size, bitMatrices)
	case avx2:
		runAVX2(blocks, in, add, out, factors, size, nibbleProducts)
	default:
		runPortable(blocks, in, add, out, factors, size)
	}
}

// bitMatrices holds multiplication by each constant as VGF2P8AFFINEQB takes it:
// byte 7-i selects the input bits that sum to output bit i. The instruction that
// multiplies directly is fixed to another polynomial.
var bitMatrices = func() *[256]uint64 {
	var matrices [256]uint64
	for c := range matrices {
		for from := range 8 {
			for to := range 8 {
				matrices[c] |= uint64(products[c][1<<from]>>to&1) << (8*(7-to) + from)
			}
		}
	}
	return &matrices
}()

//go:noescape
func runGFNI(blocks [][]byte, in, add, out []place, factors []byte, size int, table *[256]uint64)

//go:noescape
func runGFNI256(blocks [][]byte, in, add, out []place, factors []byte, size int, table *[256]uint64)

//go:noescape
func runAVX2(blocks [][]byte, in, add, out []place, factors []byte, size int, table *[256][32]byte)
