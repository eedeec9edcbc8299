package gf

import (
	"fmt"
	"slices"
	"sync"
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
	kernel  kernel
	degree  int
	used    []int // blocks read or written
	scratch int   // planes
	steps   []step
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
// that multiply the same blocks share the work on them.
func (f *Field) Compile(sums []Sum) *Program { return f.compile(sums, f.evaluationPays) }

func (f *Field) compile(sums []Sum, evaluate func([]line) bool) *Program {
	p := &Program{kernel: active, degree: f.degree}
	var stages []*stage
	for _, sum := range sums {
		l := f.newLine(sum)
		if len(stages) == 0 || !stages[len(stages)-1].admits(l) {
			stages = append(stages, &stage{written: map[int]bool{}, read: map[int]bool{}})
		}
		stages[len(stages)-1].add(l)
		p.used = append(append(append(p.used, l.out), l.add...), l.in...)
	}
	slices.Sort(p.used)
	p.used = slices.Clone(slices.Compact(p.used))
	for _, s := range stages {
		if evaluate(s.lines) {
			steps, planes := f.evaluatedSteps(s.lines, p.blocks())
			p.steps, p.scratch = append(p.steps, steps...), max(p.scratch, planes)
			continue
		}
		for _, batch := range batches(s.lines, maxStepOutputs/s.lines[0].planes) {
			p.steps = append(p.steps, f.newStep(batch))
		}
	}
	return p
}

// blocks returns how many of the caller's blocks count. Scratch comes after them.
func (p *Program) blocks() int { return p.used[len(p.used)-1] + 1 }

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

// A stage is lines that may be worked out in any order.
type stage struct {
	lines         []line
	written, read map[int]bool
}

// admits reports whether a line is like the others, and neither depends on them nor they on it.
func (s *stage) admits(l line) bool {
	written := func(block int) bool { return s.written[block] }
	dependent := s.written[l.out] || s.read[l.out] || slices.ContainsFunc(l.in, written) || slices.ContainsFunc(l.add, written)
	return l.planes == s.lines[0].planes && !dependent
}

func (s *stage) add(l line) {
	s.lines, s.written[l.out] = append(s.lines, l), true
	for _, block := range slices.Concat(l.in, l.add) {
		s.read[block] = true
	}
}

// batches cuts a stage into runs of lines that multiply the same blocks.
func batches(lines []line, most int) (all [][]line) {
	for len(lines) > 0 {
		n, first := 1, lines[0]
		for n < min(len(lines), most) && len(lines[n].add) == len(first.add) && slices.Equal(lines[n].in, first.in) {
			n++
		}
		all, lines = append(all, lines[:n]), lines[n:]
	}
	return all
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
// blocks may be nil. In the steady state Run does not allocate.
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
	if p.scratch > 0 {
		w, _ := workspaces.Get().(*workspace)
		defer w.release()
		blocks = w.extend(blocks[:p.blocks()], p.scratch*size/p.degree)
	}
	for i := range p.steps {
		s := &p.steps[i]
		p.kernel.run(blocks, s.in, s.add, s.out, s.factors, size/s.planes)
	}
}

type workspace struct {
	blocks  [][]byte
	scratch []byte
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// extend returns the blocks followed by one of scratch.
func (w *workspace) extend(blocks [][]byte, size int) [][]byte {
	if len(w.scratch) < size {
		w.scratch = make([]byte, size)
	}
	w.blocks = append(append(w.blocks[:0], blocks...), w.scratch)
	return w.blocks
}

func (w *workspace) release() {
	clear(w.blocks) // or the pool would keep the caller's buffers alive
	workspaces.Put(w)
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
