package lrc

import "github.com/lrcfs/lrcfs/gf"

// A subfield of GF(256) has 2^bits elements; the value is bits.
type subfield int

var subfields = []subfield{1, 2, 4, 8}

func (q subfield) size() int { return 1 << q }

// perByte returns the degree of GF(256) over the subfield.
func (q subfield) perByte() int { return 8 / int(q) }

// power returns w^n, where w generates the subfield's nonzero elements.
func (q subfield) power(n int) byte { return gf.Exp(n * (255 / (q.size() - 1))) }

// degree returns the degree over GF(256) of the smallest field that has the
// given number of elements independent over the subfield.
func (q subfield) degree(points int) int { return (points*int(q) + 7) / 8 }

// A localCode defines the parity of a full group. Here nodes count from the
// start of the group, and rows from the start of the node.
type localCode struct {
	kind         Local
	data, parity int
	alpha        int
	q            subfield
}

// scalar reports whether the code is MDS with one row a node. So are zigzag
// and paired when they have too few nodes to interleave.
func (c localCode) scalar() bool { return c.alpha == 1 }

// contribute calls add for each parity row that row i of data node j goes
// into, with the factor that it gets there.
func (c localCode) contribute(j, i int, add func(parity, row int, factor byte)) {
	for l := range c.parity {
		switch c.kind {
		case MDS:
			add(l, 0, c.cauchy(l, j))
		case Zigzag:
			row, factor := c.zigzag(l, j, i)
			add(l, row, factor)
		case Paired:
			c.pair(l, j, i, add)
		}
	}
}

// cauchy returns the factor of data node j in parity l: a Cauchy matrix under a
// row of ones, scaled so that its first column is ones too.
func (c localCode) cauchy(l, j int) byte {
	if l == 0 || j == 0 {
		return 1
	}
	y := c.q.power(c.data + l - 2)
	return gf.Mul(y, gf.Inv(y^c.q.power(j-1)))
}

// cauchyFits reports whether the subfield has the distinct points that cauchy needs.
func (c localCode) cauchyFits() bool {
	return c.data == 1 || c.parity == 1 || c.data+c.parity <= c.q.size()+1
}

// zigzag takes row i of data node j through l steps.
func (c localCode) zigzag(l, j, i int) (row int, factor byte) {
	if j == 0 {
		return i, 1
	}
	scalings := 0
	for range l {
		if c.digitSum(i, j) == 1 {
			scalings++
		}
		digit := c.digit(i, j)
		i += ((digit+1)%c.parity - digit) * c.weight(j)
	}
	return i, c.q.power(scalings)
}

// pair places zigzag parity l of the instance s that holds row i: parity node
// u = l-s stores it for instance s, and parity node s mixes it into instance u.
func (c localCode) pair(l, j, i int, add func(parity, row int, factor byte)) {
	size := c.alpha / c.parity
	s := i / size
	u := (l - s + c.parity) % c.parity
	row, factor := c.zigzag(l, j, i%size)
	add(u, s*size+row, factor)
	switch {
	case s < u:
		add(s, u*size+row, factor)
	case s > u:
		add(s, u*size+row, gf.Mul(factor, c.q.power(1)))
	}
}

// weight returns the place value of digit j; digit 1 is the least significant.
func (c localCode) weight(j int) int {
	weight := 1
	for range j - 1 {
		weight *= c.parity
	}
	return weight
}

func (c localCode) digit(row, j int) int { return row / c.weight(j) % c.parity }

// digitSum adds the digits 1 to j of a row, modulo the base.
func (c localCode) digitSum(row, j int) int {
	sum := 0
	for ; j > 0; j, row = j-1, row/c.parity {
		sum += row % c.parity
	}
	return sum % c.parity
}

// sends reports whether helper sends row i to rebuild the node lost, in a
// group that has the given number of data nodes.
func (c localCode) sends(data, lost, helper, i int) bool {
	switch {
	case helper == lost:
		return false
	case c.scalar() || c.kind == Zigzag && lost >= data:
		return helper < data || helper == data && lost < data
	case c.kind == Zigzag:
		return c.zigzagSends(lost, max(helper-data, 0), i)
	}
	size := c.alpha / c.parity
	instance, l := i/size, 0
	if lost >= data {
		return instance == lost-data
	}
	if helper >= data {
		l = (helper - data + instance) % c.parity
	}
	return c.zigzagSends(lost, l, i%size)
}

// zigzagSends reports whether parity l sends row i to rebuild data node j. Data
// nodes send what parity 0 does.
func (c localCode) zigzagSends(j, l, i int) bool {
	if j == 0 {
		return c.digitSum(i, c.data-1) == l
	}
	return c.digit(i, j) == 0
}
