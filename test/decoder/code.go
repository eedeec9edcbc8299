package decoder

import (
	"encoding/hex"
	"slices"
)

// moduli are those that docs/codes.md lists, by degree.
var moduli = map[int]string{2: "10aa", 3: "280280", 4: "2056344d", 5: "b9388a0245", 6: "721b096832b9"}

var products = func() (table [256][256]byte) {
	for a := range 256 {
		for b := range 256 {
			for bit, x := 0, a; bit < 8; bit++ {
				table[a][b] ^= byte(x * (b >> bit & 1))
				x <<= 1
				if x > 0xff {
					x ^= 0x11d
				}
			}
		}
	}
	return table
}()

// An element has its coefficients from x⁰ on.
type element []byte

// A field is named by its modulus, without the leading 1.
type field []byte

func (f field) times(a, b element) element {
	wide := make(element, 2*len(f))
	for i, x := range a {
		for j, y := range b {
			wide[i+j] ^= products[x][y]
		}
	}
	for i := len(wide) - 1; i >= len(f); i-- {
		for j, m := range f {
			wide[i-len(f)+j] ^= products[wide[i]][m]
		}
	}
	return wide[:len(f)]
}

// inverse raises a to 256^e − 2, which is 2 + 4 + ... + 256^e/2.
func (f field) inverse(a element) element {
	result := element{1}
	for range 8*len(f) - 1 {
		a = f.times(a, a)
		result = f.times(result, a)
	}
	return result
}

// A code turns a stripe's symbols into data. It is a zigzag code over GF(4) with
// no exposed repairs, of which all data nodes are at hand.
type code struct {
	field
	alpha, random, rank int
	// mask[s][i] is the factor of R_s in u(y_(κ+i)).
	mask [][]element
}

func newCode(g generation) code {
	check(g.local == 1 && g.groupParity == 2 && g.exposedRepairs == 0, "a layout that this decoder does not know")
	const bitsOfQ, m = 2, 4
	alpha := 1 << (g.groupData - 1)
	groups := (len(g.members) + g.groupData + 1) / (g.groupData + 2)
	modulus, err := hex.DecodeString(moduli[((len(g.members)-2*groups)*alpha*bitsOfQ+7)/8])
	check(err == nil && len(modulus) > 0, "a field that this decoder does not know")
	c := code{field: modulus, alpha: alpha, random: g.exposedNodes * alpha, rank: g.dimension * alpha}

	// Row t has y^(q^t) at every point. Once the first κ columns are reduced to
	// the identity, row s is the polynomial that is 1 at y_s and 0 at the others.
	rows := make([][]element, c.random)
	for s := range c.rank {
		y := make(element, len(modulus))
		y[s/m] = 1 << (s % m)
		for t := range rows {
			rows[t] = append(rows[t], y)
			y = c.times(c.times(y, y), c.times(y, y))
		}
	}
	for s, pivot := range rows {
		scale := c.inverse(pivot[s])
		for i := range pivot {
			pivot[i] = c.times(pivot[i], scale)
		}
		for t, row := range rows {
			for i, factor := 0, slices.Clone(row[s]); t != s && i < len(row); i++ {
				row[i] = slices.Clone(row[i])
				for j, b := range c.times(factor, pivot[i]) {
					row[i][j] ^= b
				}
			}
		}
	}
	for _, row := range rows {
		c.mask = append(c.mask, row[c.random:])
	}
	return c
}

// decode returns a stripe's data blocks, given the blocks of its first K symbols.
// Nothing writes to those, and the race detector would take most of the time.
//
//go:norace
func (c code) decode(symbols [][]byte) (data [][]byte) {
	plane := len(symbols[0]) / len(c.field)
	for i, symbol := range symbols[c.random:] {
		block := slices.Clone(symbol)
		for s, random := range symbols[:c.random] {
			// Plane j of the random block stands for x^j.
			factor := c.mask[s][i]
			for j := range c.field {
				for k, coefficient := range factor {
					out, table := block[k*plane:][:plane], &products[coefficient]
					for at, b := range random[j*plane:][:plane] {
						out[at] ^= table[b]
					}
				}
				factor = c.times(factor, element{0, 1})
			}
		}
		data = append(data, block)
	}
	return data
}
