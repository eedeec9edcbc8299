package gf

import (
	"fmt"
	"slices"
)

// Term is a block, named by its position, times a constant.
type Term struct {
	Block  int
	Factor Element
}

// Sum sets a block to the sum of terms in other blocks.
type Sum struct {
	Block int
	Terms []Term
}

// Program is a compiled list of sums. It is safe for concurrent use.
type Program struct {
	kernel kernel
	degree int
	used   []int // blocks read or written
	steps  []step
}

// A step is one call of the kernel.
type step struct {
	planes       int // into which each block is cut
	in, add, out []place
	factors      []byte
}

// maxStepOutputs bounds the planes that a step writes, so that the factors
// which the kernel reads together lie close together.
const maxStepOutputs = 96

// Compile prepares sums to be run in order; a later one may read an earlier
// one's block. Terms with the factor zero cost nothing, and neighbouring sums
// that multiply the same blocks share one pass over them.
func (f *Field) Compile(sums []Sum) *Program {
	p := &Program{kernel: active, degree: f.degree}
	var batch []line
	for _, sum := range sums {
		l := f.newLine(sum)
		if len(batch) > 0 && !l.joins(batch) {
			p.steps, batch = append(p.steps, f.newStep(batch)), batch[:0]
		}
		batch = append(batch, l)
		p.used = append(append(append(p.used, l.out), l.add...), l.in...)
	}
	if len(batch) > 0 {
		p.steps = append(p.steps, f.newStep(batch))
	}
	slices.Sort(p.used)
	p.used = slices.Clone(slices.Compact(p.used))
	return p
}

// A line is a sum, sorted by what its terms cost.
type line struct {
	planes  int // 1 if every factor is in GF(256), which treats all planes alike
	out     int
	add     []int // at most one block, whose factor is 1
	in      []int
	factors []*Element // of in
}

func (f *Field) newLine(sum Sum) line {
	n := len(sum.Terms)
	l := line{planes: 1, out: sum.Block, in: make([]int, 0, n), factors: make([]*Element, 0, n)}
	for i := range sum.Terms {
		switch term := &sum.Terms[i]; {
		case term.Block == sum.Block:
			panic(fmt.Sprintf("gf: the sum for block %d reads that block", sum.Block))
		case term.Factor == Element{}:
		case term.Factor == Element{1} && l.add == nil:
			l.add = []int{term.Block}
		default:
			l.in, l.factors = append(l.in, term.Block), append(l.factors, &term.Factor)
			if !term.Factor.scalar() {
				l.planes = f.degree
			}
		}
	}
	return l
}

// joins reports whether l can be worked out in the same step as batch.
func (l line) joins(batch []line) bool {
	first := batch[0]
	if l.planes != first.planes || len(l.add) != len(first.add) || !slices.Equal(l.in, first.in) {
		return false
	}
	ordered := func(earlier line) bool {
		return earlier.out == l.out || slices.Contains(l.add, earlier.out) || slices.Contains(earlier.add, l.out)
	}
	return (len(batch)+1)*l.planes <= maxStepOutputs && !slices.ContainsFunc(batch, ordered)
}

func (f *Field) newStep(batch []line) step {
	planes, in := batch[0].planes, batch[0].in
	stride := len(batch) * planes
	factors := make([]byte, len(in)*planes*stride)
	var add, out []int
	for o, l := range batch {
		add, out = append(add, l.add...), append(out, l.out)
		for i, factor := range l.factors {
			if at := (i*stride + o) * planes; planes == 1 {
				factors[at] = factor[0]
			} else {
				f.expand(factors[at:], stride, factor)
			}
		}
	}
	return step{planes, planesOf(in, planes), planesOf(add, planes), planesOf(out, planes), factors}
}

// Run works out the sums. The blocks that they name must not overlap, and must
// have one length: the field's degree times a multiple of [Alignment]. Other
// blocks may be nil. Run does not allocate.
func (p *Program) Run(blocks [][]byte) {
	if len(p.used) == 0 {
		return
	}
	// The kernels check no bounds.
	size := len(blocks[p.used[0]])
	if size == 0 || size%(p.degree*Alignment) != 0 {
		panic(fmt.Sprintf("gf: block %d has %d bytes, want a positive multiple of %d", p.used[0], size, p.degree*Alignment))
	}
	for _, i := range p.used {
		if len(blocks[i]) != size {
			panic(fmt.Sprintf("gf: block %d has %d bytes, but block %d has %d", i, len(blocks[i]), p.used[0], size))
		}
	}
	for i := range p.steps {
		s := &p.steps[i]
		p.kernel.run(blocks, s.in, s.add, s.out, s.factors, size/s.planes)
	}
}

// Using returns the same program, run by the named one of [Kernels].
func (p *Program) Using(name string) *Program {
	k, ok := findKernel(name)
	if !ok {
		panic(fmt.Sprintf("gf: this processor has no kernel %q", name))
	}
	other := *p
	other.kernel = k
	return &other
}
