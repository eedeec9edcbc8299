package gf

// Every arm64 processor has NEON.
const neon kernel = "neon"

func kernels() []kernel { return []kernel{neon, portable} }

func (k kernel) run(blocks [][]byte, in, add, out []place, factors []byte, size int) {
	if k == neon {
		runNEON(blocks, in, add, out, factors, size, nibbleProducts)
	} else {
		runPortable(blocks, in, add, out, factors, size)
	}
}

//go:noescape
func runNEON(blocks [][]byte, in, add, out []place, factors []byte, size int, table *[256][32]byte)
