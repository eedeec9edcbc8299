package lrc

import "github.com/lrcfs/lrcfs/gf"

// A symbol is a row of a data node. Symbols are numbered from 0 through the
// data nodes in order, and symbol s is the value of the codeword's linearized
// polynomial at point s.

// points returns n elements that are independent over q: g^a·x^b, with a
// counting fastest.
func points(q subfield, n int) []gf.Element {
	perByte := q.perByte()
	points := make([]gf.Element, n)
	for s := range points {
		points[s][s/perByte] = gf.Exp(s % perByte)
	}
	return points
}

// moore returns a row y, y^q, y^(q²), ... of k elements for each point y.
func moore(f *gf.Field, q subfield, points []gf.Element, k int) gf.Matrix {
	m := f.NewMatrix(len(points), k)
	for s, y := range points {
		for i := range k {
			m[s].Set(i, y)
			for range q {
				y = f.Mul(y, y)
			}
		}
	}
	return m
}

// systematic returns each symbol of the Gabidulin code of dimension k in terms
// of the first k symbols, whose points must be independent.
func systematic(f *gf.Field, q subfield, points []gf.Element, k int) gf.Matrix {
	m := moore(f, q, points, k)
	span := f.NewSpan(k)
	for _, row := range m[:k] {
		if !span.Add(row) {
			panic("lrc: the evaluation points are dependent")
		}
	}
	for s, row := range m {
		m[s], _ = span.Express(row) // k independent rows span everything
	}
	return m
}
