package lrc

import (
	"crypto/sha256"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/lrcfs/lrcfs/gf"
)

// elementAt returns element i of a block whose planes have 64 bytes.
func elementAt(block []byte, i int) (a gf.Element) {
	for j := range len(block) / 64 {
		a[j] = block[j*64+i]
	}
	return a
}

func setElement(block []byte, i int, a gf.Element) {
	for j := range len(block) / 64 {
		block[j*64+i] = a[j]
	}
}

// evaluate returns Σ coefficients[i]·y^(q^i).
func evaluate(c *Code, coefficients []gf.Element, y gf.Element) (sum gf.Element) {
	for _, coefficient := range coefficients {
		sum = c.field.Add(sum, c.field.Mul(coefficient, y))
		for power := 1; power < c.local.q.size(); power *= 2 {
			y = c.field.Mul(y, y)
		}
	}
	return sum
}

// rowPoints returns the point at which each row evaluates the polynomial. It is
// linear over GF(q), so a parity row's point is that parity of the data's points.
func rowPoints(c *Code) (all []gf.Element) {
	symbols := points(c.local.q, c.layout.dataRows())
	for _, g := range c.groups {
		for _, row := range g.rows {
			var point gf.Element
			for i := range g.rank() {
				point = c.field.Add(point, c.field.Mul(row.At(i), symbols[i]))
			}
			all = append(all, point)
		}
		symbols = symbols[g.rank():]
	}
	return all
}

// Any polynomial f is a stripe. Its mask m is the polynomial of Random()
// coefficients that agrees with f on the random rows, and its data is f-m on the
// next rows. So take any m, and for f add multiples of the polynomials that
// vanish on the first points, which are built here with no matrix.
func TestEncoderEvaluatesTheLinearizedPolynomial(t *testing.T) {
	rng := seeded(8)
	tried := []*Code{mustNew(t, defaultLayout)}
	for range 40 {
		tried = append(tried, randomCode(rng))
	}
	for _, c := range tried {
		field, at := c.field, rowPoints(c)
		draw := func() gf.Element { return elementAt(noise(rng, 1, 64*c.Degree())[0], 0) }
		f, vanishing := make([]gf.Element, c.rank()), []gf.Element{{1}}
		for i := range c.random {
			f[i] = draw()
		}
		mask := slices.Clone(f[:c.random])
		for symbol := range c.rank() {
			if factor := draw(); symbol >= c.random {
				for i, v := range vanishing {
					f[i] = field.Add(f[i], field.Mul(factor, v))
				}
			}
			vanishing = vanishAlso(c, vanishing, at[c.symbolRow(symbol)])
		}

		s, lane := newStripe(c, rng, 64), rng.IntN(64)
		for _, row := range c.RandomRows() {
			setElement(s.rows[row], lane, evaluate(c, mask, at[row]))
		}
		for i, block := range s.data {
			y := at[c.symbolRow(c.random+i)]
			setElement(block, lane, field.Add(evaluate(c, f, y), evaluate(c, mask, y)))
		}
		c.Encode(s.data, s.rows)
		for row, block := range s.rows {
			if elementAt(block, lane) != evaluate(c, f, at[row]) {
				t.Fatalf("%v: row %d is not the polynomial's value", c.layout, row)
			}
		}
	}
}

// vanishAlso returns v^q - v(y)^(q-1)·v, which is zero at y and wherever v is.
func vanishAlso(c *Code, v []gf.Element, y gf.Element) []gf.Element {
	field := c.field
	toTheQ := func(a gf.Element) gf.Element { return evaluate(c, []gf.Element{{}, {1}}, a) }
	value := evaluate(c, v, y)
	scale := field.Mul(toTheQ(value), field.Inv(value))
	next := make([]gf.Element, len(v)+1)
	for i, a := range v {
		next[i], next[i+1] = field.Add(next[i], field.Mul(scale, a)), toTheQ(a)
	}
	return next
}

// vector encodes the inputs of the test vector in docs/codes.md: the bytes 1, 2,
// 3 and so on, cut into elements, the random ones first.
func vector(c *Code) string {
	s := newStripe(c, seeded(9), 64)
	var inputs [][]byte
	for _, row := range c.RandomRows() {
		inputs = append(inputs, s.rows[row])
	}
	for i, block := range append(inputs, s.data...) {
		for j := range c.Degree() {
			block[j*64] = byte(i*c.Degree() + j + 1)
		}
	}
	c.Encode(s.data, s.rows)
	var text strings.Builder
	for node := range c.layout.Nodes {
		fmt.Fprintf(&text, "node %d:", node)
		for _, block := range s.rows[node*c.Alpha():][:c.Alpha()] {
			a := elementAt(block, 0)
			fmt.Fprintf(&text, " %x", a[:c.Degree()])
		}
		text.WriteString("\n")
	}
	return text.String()
}

func TestTheDocumentedVector(t *testing.T) {
	doc, err := os.ReadFile("../docs/codes.md")
	if err != nil {
		t.Fatal(err)
	}
	if want := vector(mustNew(t, defaultLayout)); !strings.Contains(string(doc), want) {
		t.Errorf("docs/codes.md does not have this vector:\n%s", want)
	}
}

// Volumes are stored in these codes. Add lines to the file, but never change one.
func TestGoldenVectors(t *testing.T) {
	text, err := os.ReadFile("testdata/golden.txt")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		l, want := Layout{}, ""
		if _, err := fmt.Sscan(line, &l.Local, &l.Nodes, &l.GroupData, &l.GroupParity, &l.Dimension,
			&l.ExposedNodes, &l.ExposedRepairs, &l.Watched, &want); err != nil {
			t.Fatal(err)
		}
		if got := fmt.Sprintf("%x", sha256.Sum256([]byte(vector(mustNew(t, l))))); got != want {
			t.Errorf("%v: the vector has the digest %s, want %s", l, got, want)
		}
	}
}

func TestEncodeLeavesItsInputs(t *testing.T) {
	c := mustNew(t, defaultLayout)
	data, rows := noise(seeded(1), c.Secure(), 384), noise(seeded(2), c.rows(), 384)
	c.Encode(data, rows)
	if !slices.EqualFunc(data, noise(seeded(1), c.Secure(), 384), slices.Equal) ||
		!slices.EqualFunc(rows[:c.random], noise(seeded(2), c.random, 384), slices.Equal) {
		t.Error("Encode changed the data or the random rows")
	}
}
