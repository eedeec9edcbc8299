package gf

import (
	"bytes"
	"slices"
	"testing"
)

func TestKernelsAgreeWithPortable(t *testing.T) {
	rng := seeded(2)
	for outputs := range 27 {
		for _, inputs := range []int{0, 1, 2, 5} {
			for _, size := range []int{64, 128, 448} {
				// Blocks lie in one buffer with gaps, to catch a stray write.
				span := max(inputs, outputs)*size + 65
				before := fill(rng, make([]byte, 3*span))
				factors := fill(rng, make([]byte, inputs*outputs))
				for i := range len(factors) * rng.IntN(2) {
					factors[i] %= 3 // 0 and 1 can have paths of their own
				}
				in, out := planesOf([]int{0}, inputs), planesOf([]int{2}, outputs)
				add := [][]place{nil, planesOf([]int{1}, outputs), out}[rng.IntN(3)]
				result := func(k kernel) []byte {
					memory := bytes.Clone(before)
					k.run(slices.Collect(slices.Chunk(memory, span)), in, add, out, factors, size)
					return memory
				}
				want := result(portable)
				for _, k := range kernels() {
					if k != portable && !bytes.Equal(result(k), want) {
						t.Fatalf("%s differs for %d inputs, %d addends and %d outputs of %d bytes", k, inputs, len(add), outputs, size)
					}
				}
			}
		}
	}
}

func TestKernelsMultiplyEveryPairOfBytes(t *testing.T) {
	every := make([]byte, 256)
	for i := range every {
		every[i] = byte(i)
	}
	for _, k := range kernels() {
		got := make([]byte, 256*256)
		k.run([][]byte{every, got}, planesOf([]int{0}, 1), nil, planesOf([]int{1}, 256), every, 256)
		for i, product := range got {
			if product != Mul(byte(i>>8), byte(i)) {
				t.Fatalf("%s: %#x·%#x = %#x", k, i>>8, byte(i), product)
			}
		}
	}
}

func TestKernelChoice(t *testing.T) {
	names := Kernels()
	if !slices.Contains(names, Kernel()) || names[len(names)-1] != "portable" {
		t.Errorf("using %s of %v", Kernel(), names)
	}
	for _, name := range names {
		if k, found := findKernel(name); !found || string(k) != name {
			t.Errorf("asking for %s gives %s", name, k)
		}
	}
	if k, found := findKernel("abacus"); found || string(k) != names[0] {
		t.Errorf("an unknown name gives %s, want %s", k, names[0])
	}
}
