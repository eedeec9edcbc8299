package lrc

import (
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/gf"
)

// A solver writes the sums of a plan.
type solver struct {
	code             *Code
	have             Rows
	reading          Rows  // the rows that the plan reads whatever else it does
	block            []int // where the program finds each row
	outputs, scratch int
	sums             []gf.Sum
}

func (c *Code) newSolver(have Rows, outputs int) *solver {
	return &solver{code: c, have: have, reading: make(Rows, c.rows()), block: sequence(0, c.rows()), outputs: outputs}
}

// obtain adds sums for the needed rows that are not at hand. Those that have no
// output to go to get scratch.
func (s *solver) obtain(needed []int) error {
	c := s.code
	missing := make([][]int, len(c.groups)) // by group, counting from its start
	for _, row := range slices.Compact(slices.Sorted(slices.Values(needed))) {
		if s.have.has(row) {
			s.reading[row] = true
			continue
		}
		g := c.Group(row / c.Alpha())
		missing[g] = append(missing[g], row-c.firstRow(g))
		if s.block[row] == row {
			s.block[row] = c.rows() + s.outputs + s.scratch
			s.scratch++
		}
	}
	for g, rows := range missing {
		sums, ok := s.withinGroup(g, rows)
		if !ok {
			s.sums = nil
			return s.acrossGroups(missing)
		}
		s.sums = append(s.sums, sums...)
	}
	return nil
}

// withinGroup solves for missing rows from their own group alone.
func (s *solver) withinGroup(g int, missing []int) ([]gf.Sum, bool) {
	if len(missing) == 0 {
		return nil, true
	}
	group := s.code.groups[g]
	sums, rest := s.local(g, s.offer(g, group.cheapest)).solve(missing)
	if len(rest) > 0 {
		return nil, false
	}
	node := missing[0] / group.alpha
	if group.scalar() || missing[len(missing)-1]/group.alpha != node {
		return sums, true
	}
	// The rows that rebuild a whole node are the fewest for that, but not always
	// for a part of it, or when other rows of the group are read anyway.
	minimal, rest := s.local(g, s.offer(g, group.repairRows(node))).solve(missing)
	extra, usual := len(s.inputs(minimal)), len(s.inputs(sums))
	if len(rest) == 0 && (extra < usual || extra == usual && len(missing) == group.alpha) {
		return minimal, true
	}
	return sums, true
}

// offer lists the rows of a group that are read anyway, and then those of the
// candidates that are at hand.
func (s *solver) offer(g int, candidates []int) []int {
	first := s.code.firstRow(g)
	rows := slices.DeleteFunc(sequence(0, len(s.code.groups[g].rows)), func(row int) bool { return !s.reading[first+row] })
	for _, row := range candidates {
		if s.have.has(first+row) && !s.reading[first+row] {
			rows = append(rows, row)
		}
	}
	return rows
}

// acrossGroups solves with the Gabidulin code. Its sums cost many times what
// local ones do, so it supplies a group only with the rank that the group lacks.
func (s *solver) acrossGroups(missing [][]int) error {
	c := s.code
	span, basis := s.chooseBasis(missing)
	if span.Rank() < c.rank() {
		return fmt.Errorf("%w: have %d, need %d", ErrRank, span.Rank(), c.rank())
	}
	for _, row := range basis {
		s.reading[row] = true
	}
	var later []gf.Sum
	for g, rows := range missing {
		if len(rows) == 0 {
			continue
		}
		local := s.local(g, s.offer(g, nil))
		var rest []int
		for _, row := range rows {
			if !local.add(row) {
				rest = append(rest, row)
				continue
			}
			factors, _ := span.Express(c.rowVector(c.firstRow(g) + row)) // the span is everything
			s.sums = append(s.sums, gf.Sum{Block: s.block[c.firstRow(g)+row], Terms: termsOf(factors, basis)})
		}
		sums, _ := local.solve(rest) // add found each of these in the span
		later = append(later, sums...)
	}
	s.sums = append(s.sums, later...)
	return nil
}

// chooseBasis picks independent rows at hand: those that are read anyway, then
// those of the groups with missing rows, which local sums can use, then others.
func (s *solver) chooseBasis(missing [][]int) (*gf.Span, []int) {
	c := s.code
	var anyway, near, far []int
	for g, group := range c.groups {
		for _, row := range s.offer(g, group.cheapest) {
			row += c.firstRow(g)
			switch {
			case s.reading[row]:
				anyway = append(anyway, row)
			case len(missing[g]) > 0:
				near = append(near, row)
			default:
				far = append(far, row)
			}
		}
	}
	span := c.field.NewSpan(c.rank())
	var basis []int
	for _, row := range slices.Concat(anyway, near, far) {
		if span.Rank() < c.rank() && span.Add(c.rowVector(row)) {
			basis = append(basis, row)
		}
	}
	return span, basis
}

// rowVector returns a row in terms of the first rank() symbols.
func (c *Code) rowVector(row int) gf.Vector {
	g := c.Group(row / c.Alpha())
	factors, symbols := c.groups[g].rows[row-c.firstRow(g)], c.symbols[g*c.groups[0].rank():]
	v := c.field.NewVector(c.rank())
	for i := range factors.Len() {
		if !factors.IsZero(i) {
			v.AddScaled(factors.At(i), symbols[i])
		}
	}
	return v
}

// inputs lists the rows that sums read, together with those read anyway.
func (s *solver) inputs(sums []gf.Sum) []int {
	read := slices.Clone(s.reading)
	for _, sum := range sums {
		for _, term := range sum.Terms {
			if term.Block < len(read) {
				read[term.Block] = true
			}
		}
	}
	return slices.DeleteFunc(sequence(0, len(read)), func(row int) bool { return !read[row] })
}

func (s *solver) plan() *Plan {
	clear(s.reading) // a row of the basis may have gone unused
	return &Plan{s.code.field.Compile(s.sums), s.code.rows(), s.outputs, s.scratch, s.inputs(s.sums)}
}

// A localSolver expresses rows of one group in terms of others, over GF(256).
type localSolver struct {
	rows  gf.Matrix
	block []int // of each row
	span  *gf.Span
	basis []int // blocks
}

// local starts from the offered rows, preferring the earlier ones.
func (s *solver) local(g int, offered []int) *localSolver {
	group := s.code.groups[g]
	l := &localSolver{rows: group.rows, block: s.block[s.code.firstRow(g):], span: byteField.NewSpan(group.rank())}
	for _, row := range offered {
		l.add(row)
	}
	return l
}

// add reports whether a row is independent of those before it.
func (l *localSolver) add(row int) bool {
	independent := l.span.Add(l.rows[row])
	if independent {
		l.basis = append(l.basis, l.block[row])
	}
	return independent
}

// solve returns sums for the rows that it can express, and the rest.
func (l *localSolver) solve(rows []int) (sums []gf.Sum, rest []int) {
	for _, row := range rows {
		if factors, ok := l.span.Express(l.rows[row]); ok {
			sums = append(sums, gf.Sum{Block: l.block[row], Terms: termsOf(factors, l.basis)})
		} else {
			rest = append(rest, row)
		}
	}
	return sums, rest
}
