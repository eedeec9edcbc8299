package gf

import "slices"

// A product of two elements is a polynomial of 2e-1 terms until it is reduced,
// so its values at 2e-1 points of GF(256) determine it. At each point it is one
// byte multiplication, where the whole product takes e². To evaluate a block or
// to interpolate one takes e(2e-1), which pays once enough sums share their
// inputs. The points are the bytes from 0 on, and the values live in scratch.

func (f *Field) points() int { return 2*f.degree - 1 }

// inputs returns the blocks that the lines multiply, and how many products they take.
func inputs(lines []line) (blocks []int, products int) {
	for _, l := range lines {
		blocks = append(blocks, l.in...)
	}
	products = len(blocks)
	slices.Sort(blocks)
	return slices.Compact(blocks), products
}

// evaluationPays compares byte multiplications, with a margin for the traffic
// to and from scratch.
func (f *Field) evaluationPays(lines []line) bool {
	blocks, products := inputs(lines)
	evaluated := f.points() * (products + f.degree*(len(blocks)+len(lines)))
	return lines[0].planes > 1 && 5*evaluated <= 3*products*f.degree*f.degree
}

// evaluatedSteps works a stage out point by point, in the block scratch, of
// which it returns the planes needed.
func (f *Field) evaluatedSteps(lines []line, scratch int) (steps []step, planes int) {
	e, n := f.degree, f.points()
	blocks, _ := inputs(lines)
	// A slot holds one block's values: first the inputs', then one batch's sums.
	value := func(slot, point int) place { return place{uint32(scratch), uint32(slot*n + point)} }
	values := func(slot int) []place {
		places := make([]place, n)
		for point := range places {
			places[point] = value(slot, point)
		}
		return places
	}
	evaluation, interpolation := f.evaluation(), f.interpolation()
	for slot := range blocks {
		steps = append(steps, step{e, planesOf(blocks[slot:][:1], e), nil, values(slot), evaluation})
	}
	for _, batch := range batches(lines, maxEvaluatedLines) {
		for point := range n {
			s := step{planes: e}
			for i, block := range batch[0].in {
				slot, _ := slices.BinarySearch(blocks, block)
				s.in = append(s.in, value(slot, point))
				for _, l := range batch {
					s.factors = append(s.factors, f.valueAt(l.factors[i], byte(point)))
				}
			}
			for o := range batch {
				s.out = append(s.out, value(len(blocks)+o, point))
			}
			steps = append(steps, s)
		}
		for o, l := range batch {
			steps = append(steps, step{e, values(len(blocks) + o), planesOf(l.add, e), planesOf([]int{l.out}, e), interpolation})
		}
		planes = max(planes, (len(blocks)+len(batch))*n)
	}
	return steps, planes
}

// maxEvaluatedLines bounds the sums that wait in scratch, to keep it in the cache.
const maxEvaluatedLines = 12

func (f *Field) valueAt(a *Element, point byte) (value byte) {
	times := &products[point]
	for _, c := range slices.Backward(a[:f.degree]) {
		value = times[value] ^ c
	}
	return value
}

// evaluation returns the kernel's factors from a block's planes to its values.
func (f *Field) evaluation() []byte {
	n := f.points()
	factors := slices.Repeat([]byte{1}, f.degree*n)
	for i := n; i < len(factors); i++ {
		factors[i] = Mul(factors[i-n], byte(i%n))
	}
	return factors
}

// interpolation returns those from values to planes: for each point, the
// polynomial that is 1 there and 0 at the others, reduced into the field.
func (f *Field) interpolation() []byte {
	vanishing := Element{1}
	for point := range f.points() {
		vanishing = f.Mul(Element{byte(point), 1}, vanishing)
	}
	var factors []byte
	for point := range f.points() {
		there := byte(1)
		for other := range f.points() {
			if other != point {
				there = Mul(there, byte(point^other))
			}
		}
		basis := f.Mul(vanishing, f.Inv(Element{Mul(there, byte(point)), there}))
		factors = append(factors, basis[:f.degree]...)
	}
	return factors
}
