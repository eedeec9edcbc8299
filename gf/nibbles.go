//go:build amd64 || arm64

package gf

// nibbleProducts holds each constant times the 16 low nibbles, then times the
// 16 high ones, for kernels that multiply by shuffling bytes.
var nibbleProducts = func() *[256][32]byte {
	var table [256][32]byte
	for c := range table {
		for n := range 16 {
			table[c][n], table[c][16+n] = products[c][n], products[c][n<<4]
		}
	}
	return &table
}()
