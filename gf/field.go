package gf

import (
	"crypto/sha512"
	"fmt"
)

// MaxDegree is the highest degree of a [Field].
const MaxDegree = sha512.Size

// Element is a member of a [Field]: byte j is its coefficient of x^j, and the
// bytes from the field's degree on are zero. Element{c} is c of GF(256).
type Element [MaxDegree]byte

// scalar reports whether a lies in GF(256).
func (a *Element) scalar() bool { return *a == Element{a[0]} }

// Field is GF(256)[x] modulo an irreducible polynomial. It is immutable.
type Field struct {
	degree  int
	modulus Element // without its leading 1
}

// NewField returns the extension of GF(256) of a degree from 1 to [MaxDegree].
//
// Stored data depends on the modulus. Its low coefficients are the first bytes
// of SHA-512("lrcfs field DEGREE TRY"), for the first TRY from 0 that makes it
// irreducible. Counting through polynomials in order would not do: at some
// degrees the first 2^24 are all reducible.
func NewField(degree int) *Field {
	if degree < 1 || degree > MaxDegree {
		panic(fmt.Sprintf("gf: degree %d is not between 1 and %d", degree, MaxDegree))
	}
	f := &Field{degree: degree}
	for try := 0; ; try++ {
		hash := sha512.Sum512(fmt.Appendf(nil, "lrcfs field %d %d", degree, try))
		copy(f.modulus[:degree], hash[:])
		if f.irreducible() {
			return f
		}
	}
}

// irreducible is Ben-Or's test: x^(256^i) - x holds every irreducible
// polynomial of degree i, so it must be coprime to the modulus.
func (f *Field) irreducible() bool {
	x := Element{1: 1}
	power := x
	for range f.degree / 2 {
		for range 8 {
			power = f.Mul(power, power)
		}
		if _, coprime := f.invert(f.Add(power, x)); !coprime {
			return false
		}
	}
	return true
}

// Degree returns the number of bytes in an element, and of planes in a block.
func (f *Field) Degree() int { return f.degree }

// Add returns a+b, which is also a-b.
func (f *Field) Add(a, b Element) Element {
	for i := range f.degree {
		a[i] ^= b[i]
	}
	return a
}

// Mul returns a·b.
func (f *Field) Mul(a, b Element) Element {
	e := f.degree
	var wide [2 * MaxDegree]byte
	for i, c := range a[:e] {
		addScaled(wide[i:], c, b[:e])
	}
	for i := e - 2; i >= 0; i-- {
		addScaled(wide[i:], wide[e+i], f.modulus[:e])
	}
	var product Element
	copy(product[:], wide[:e])
	return product
}

// Inv returns 1/a, for a other than zero.
func (f *Field) Inv(a Element) Element {
	if a.scalar() {
		return Element{Inv(a[0])}
	}
	inverse, _ := f.invert(a)
	return inverse
}

// invert runs Euclid's algorithm, keeping r = t·a and s = u·a modulo the
// modulus. It fails if a and the modulus have a common factor.
func (f *Field) invert(a Element) (inverse Element, ok bool) {
	e := f.degree
	var space [4][MaxDegree + 1]byte
	r, s, t, u := space[0][:e+1], space[1][:e], space[2][:e+1], space[3][:e+1]
	copy(r, f.modulus[:e])
	copy(s, a[:e])
	r[e], u[0] = 1, 1
	for s = trim(s); len(s) > 1; r, s, t, u = s, r, u, t {
		lead := Inv(s[len(s)-1])
		for ; len(r) >= len(s); r = trim(r) {
			shift, c := len(r)-len(s), Mul(r[len(r)-1], lead)
			addScaled(r[shift:], c, s)
			addScaled(t[shift:], c, u[:e+1-shift])
		}
	}
	if len(s) == 0 {
		return inverse, false
	}
	addScaled(inverse[:], Inv(s[0]), u[:e])
	return inverse, true
}

// trim drops a polynomial's leading zero coefficients.
func trim(p []byte) []byte {
	for len(p) > 0 && p[len(p)-1] == 0 {
		p = p[:len(p)-1]
	}
	return p
}

// expand writes the matrix of multiplication by a, as a kernel takes it: a·x^j
// goes to dst[j*stride:].
func (f *Field) expand(dst []byte, stride int, a *Element) {
	e := f.degree
	column := dst[:e]
	copy(column, a[:e])
	modulus := f.modulus[1:e]
	for j := 1; j < e; j++ {
		next, carry := dst[j*stride:][:e], &products[column[e-1]]
		next[0] = carry[f.modulus[0]]
		for i, m := range modulus {
			next[i+1] = column[i] ^ carry[m]
		}
		column = next
	}
}
