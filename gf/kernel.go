package gf

import (
	"crypto/subtle"
	"os"
	"slices"
)

// Alignment divides the length of every plane.
const Alignment = 64

// A kernel multiplies a matrix over GF(256) by planes of size bytes. Its method
//
//	run(blocks [][]byte, in, add, out []place, factors []byte, size int)
//
// sets out[o] = add[o] + Σ factors[i*len(out)+o]·in[i]. The list add is empty
// or as long as out. The plane out[o] may be add[o], and overlaps no other.
//
// Kernels are values in a switch, not functions, because an indirect call would
// move its arguments to the heap.
type kernel string

const portable kernel = "portable"

// A place names a plane. The assembly knows this layout.
type place struct{ block, plane uint32 }

func (p place) of(blocks [][]byte, size int) []byte {
	return blocks[p.block][int(p.plane)*size:][:size]
}

func planesOf(blocks []int, planes int) []place {
	places := make([]place, 0, len(blocks)*planes)
	for _, block := range blocks {
		for plane := range planes {
			places = append(places, place{uint32(block), uint32(plane)})
		}
	}
	return places
}

var active, _ = findKernel(os.Getenv("LRCFS_KERNEL"))

// findKernel returns the named kernel, or else the fastest.
func findKernel(name string) (k kernel, found bool) {
	all := kernels()
	if slices.Contains(all, kernel(name)) {
		return kernel(name), true
	}
	return all[0], false
}

// Kernel names the kernel in use: the fastest of [Kernels], unless the
// environment variable LRCFS_KERNEL named another of them at start.
func Kernel() string { return string(active) }

// Kernels names the kernels that this processor can run, fastest first, out of
// "gfni", "gfni256", "avx2", "neon" and "portable".
func Kernels() []string {
	var names []string
	for _, k := range kernels() {
		names = append(names, string(k))
	}
	return names
}

func runPortable(blocks [][]byte, in, add, out []place, factors []byte, size int) {
	for o, to := range out {
		dst := to.of(blocks, size)
		if len(add) == 0 {
			clear(dst)
		} else {
			copy(dst, add[o].of(blocks, size))
		}
		for i, from := range in {
			switch c := factors[i*len(out)+o]; c {
			case 0:
			case 1:
				subtle.XORBytes(dst, dst, from.of(blocks, size))
			default:
				addScaled(dst, c, from.of(blocks, size))
			}
		}
	}
}
