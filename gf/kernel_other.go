//go:build !amd64 && !arm64

package gf

func kernels() []kernel { return []kernel{portable} }

func (kernel) run(blocks [][]byte, in, add, out []place, factors []byte, size int) {
	runPortable(blocks, in, add, out, factors, size)
}
