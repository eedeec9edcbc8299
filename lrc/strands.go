package lrc

import (
	"slices"

	"github.com/lrcfs/lrcfs/gf"
)

// A bundle is the m symbols whose points are g^a·x^b for one b. Since
// g^(q^m) = g, its symbols are Σ g^(a·q^r)·s_r for m strands s_r, and strand r
// depends only on the polynomial's terms r, r+m, r+2m and so on. So a strand of
// one bundle follows from the same strand of others, which takes 1/m of the
// products in the big field. Splitting and joining take products in GF(256).

// A precoding works out symbols from blocks that stand for the first ones.
type precoding struct {
	inputs  []int
	factors func(symbol int) gf.Vector // of the inputs
	outputs []output
}

// An output is the block that gets a symbol, plus some other terms.
type output struct {
	symbol, block int
	plus          []gf.Term
}

func (o output) sum(factors gf.Vector, blocks []int) gf.Sum {
	return gf.Sum{Block: o.block, Terms: slices.Concat(o.plus, termsOf(factors, blocks))}
}

// precode returns the cheaper sums, and how many blocks they use from free on.
func (c *Code) precode(p precoding, free int) (sums []gf.Sum, scratch int) {
	for _, out := range p.outputs {
		sums = append(sums, out.sum(p.factors(out.symbol), p.inputs))
	}
	m := c.local.q.perByte()
	if !c.strands || len(p.inputs)%m != 0 || len(c.symbols)%m != 0 {
		return sums, 0
	}
	// The margin pays for the traffic to and from scratch.
	if stranded, scratch := c.byStrands(p, free); 4*c.cost(stranded) < 3*c.cost(sums) {
		return stranded, scratch
	}
	return sums, 0
}

// cost counts the byte multiplications for one element.
func (c *Code) cost(sums []gf.Sum) (products int) {
	e := c.Degree()
	for _, sum := range sums {
		for _, term := range sum.Terms {
			if term.Factor == (gf.Element{term.Factor[0]}) {
				products += e
			} else {
				products += e * e
			}
		}
	}
	return products
}

// byStrands only changes the basis, so it is right for any factors. It is cheap
// when most of them then turn out to be zero.
func (c *Code) byStrands(p precoding, free int) (sums []gf.Sum, scratch int) {
	b := newBundling(c.local.q)
	m := len(b.join)
	strands := sequence(free, len(p.inputs))
	for i, block := range strands {
		sums = append(sums, gf.Sum{Block: block, Terms: termsOf(b.split[i%m], p.inputs[i-i%m:])})
	}
	var bundles []int
	for _, out := range p.outputs {
		if !slices.Contains(bundles, out.symbol/m) {
			bundles = append(bundles, out.symbol/m)
		}
	}
	wanted := sequence(free+len(strands), len(bundles)*m) // the strands of those bundles
	// Strand by strand, so that neighbouring sums read the same blocks.
	for r := range m {
		for i, bundle := range bundles {
			factors := c.field.NewVector(len(strands))
			for a := range m {
				factors.AddScaled(b.split[r].At(a), p.factors(bundle*m+a))
			}
			sums = append(sums, gf.Sum{Block: wanted[i*m+r], Terms: termsOf(b.ofStrands(c.field, factors), strands)})
		}
	}
	for _, out := range p.outputs {
		sums = append(sums, out.sum(b.join[out.symbol%m], wanted[slices.Index(bundles, out.symbol/m)*m:]))
	}
	return sums, len(strands) + len(wanted)
}

// A bundling has a bundle's symbols in terms of its strands, and the inverse.
type bundling struct{ join, split gf.Matrix }

func newBundling(q subfield) bundling {
	m := q.perByte()
	b, span := bundling{moore(byteField, q, points(q, m), m), byteField.NewMatrix(m, m)}, byteField.NewSpan(m)
	for _, row := range b.join {
		span.Add(row)
	}
	for r, unit := range b.split {
		unit.Set(r, gf.Element{1})
		b.split[r], _ = span.Express(unit) // independent points span everything
	}
	return b
}

// ofStrands turns the factors of symbols into those of their strands.
func (b bundling) ofStrands(f *gf.Field, factors gf.Vector) gf.Vector {
	m, turned := len(b.join), f.NewVector(factors.Len())
	for i := range factors.Len() {
		var sum gf.Element
		for a, row := range b.join {
			by, factor := row.At(i % m)[0], factors.At(i-i%m+a)
			for j := range f.Degree() {
				sum[j] ^= gf.Mul(by, factor[j])
			}
		}
		turned.Set(i, sum)
	}
	return turned
}
