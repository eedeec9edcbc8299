// Package gf does linear algebra over GF(256) and its extensions.
//
// GF(256) has the polynomial 0x11d. A [Field] extends it by some degree e, so
// that an [Element] is e bytes. Runs of elements are kept as blocks: e planes
// back to back, plane j holding byte j of every element. Multiplying a block by
// a constant is then an e by e matrix over GF(256) applied to planes, and one
// vector kernel serves both bulk coding ([Program]) and elimination ([Span]).
//
// A call that breaks a stated precondition, such as inverting zero, panics.
package gf

const polynomial = 0x11d

var (
	powers, logs = powerTables()
	products     = productTable()
)

func powerTables() (powers [255]byte, logs [256]int) {
	a := 1
	for i := range powers {
		powers[i], logs[a] = byte(a), i
		a <<= 1
		if a > 0xff {
			a ^= polynomial
		}
	}
	return powers, logs
}

func productTable() *[256][256]byte {
	var table [256][256]byte
	for i, a := range powers {
		for j, b := range powers {
			table[a][b] = powers[(i+j)%255]
		}
	}
	return &table
}

// Mul returns a·b in GF(256). Addition is exclusive or.
func Mul(a, b byte) byte { return products[a][b] }

// Inv returns 1/a in GF(256), for a other than zero.
func Inv(a byte) byte {
	if a == 0 {
		panic("gf: inverse of zero")
	}
	return Exp(255 - logs[a])
}

// Exp returns the generator 2 of GF(256) raised to the power n >= 0.
func Exp(n int) byte { return powers[n%255] }

// addScaled adds c·src to the start of dst. The race detector would make it
// twenty times slower, and it sees no more of the kernels that stand in for it.
//
//go:norace
func addScaled(dst []byte, c byte, src []byte) {
	times := &products[c]
	dst = dst[:len(src)]
	for i, b := range src {
		dst[i] ^= times[b]
	}
}
