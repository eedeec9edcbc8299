package lrc

import "github.com/lrcfs/lrcfs/gf"

// Eavesdropper is someone who holds some nodes and watches the repair of others.
type Eavesdropper struct {
	Nodes, Repairs int
	Watched        Watched
}

// Eavesdropper returns the strongest one that the layout allows for.
func (l Layout) Eavesdropper() Eavesdropper {
	return Eavesdropper{l.ExposedNodes, l.ExposedRepairs, l.Watched}
}

// Findings is the outcome of [Code.Audit].
type Findings struct {
	// Leak is the most rows' worth of a stripe's data that an eavesdropper
	// learnt, by holding the nodes Held and watching the repair of Repaired.
	// Both are empty if there is no leak.
	Leak           int
	Held, Repaired Set

	// Distance is the size of Lost, the smallest loss found that loses data.
	// Designed is what it should be.
	Distance, Designed int
	Lost               Set

	// Cases counts the eavesdroppers and losses tried. Unless Complete, they were
	// too many to try all: a fault that was found is real, but the true leak may
	// be greater and the true distance smaller.
	Cases    int
	Complete bool
}

// Passed reports whether no fault was found. That is a proof only if Complete.
func (f Findings) Passed() bool { return f.Leak == 0 && f.Distance >= f.Designed }

// RankFindings adds what matters to a cipher whose key is drawn from all the
// blocks of a stripe, random ones included: who sees the full rank.
type RankFindings struct {
	Findings

	// Rank is the highest that an eavesdropper reached. At FullRank it knows
	// every block. Unless Complete, the true one may be higher.
	Rank, FullRank int

	// Decoding is the smallest set of nodes found to have the full rank, and
	// SafeNodes is one less than its size. If there is no such set, Decoding is
	// empty and SafeNodes counts all the nodes. Unless Complete, a smaller set
	// may exist.
	SafeNodes int
	Decoding  Set
}

// auditBudget bounds each of the searches to a few seconds. It counts
// estimated work, not time, so that the findings are the same everywhere.
const auditBudget = 4e9

// Audit measures by rank what an eavesdropper learns, and the minimum distance.
// The eavesdropper may be stronger than the layout's. The matrix is taken from
// [Code.Encode] itself, and no theorem about it is assumed.
//
// Audit first tries the cases that are worst if the nodes of a group are alike,
// and then all the others unless they are too many. The error is a
// [*LayoutError], for an eavesdropper that makes no sense.
func (c *Code) Audit(e Eavesdropper) (Findings, error) {
	f, err := c.AuditRanks(e)
	return f.Findings, err
}

// AuditRanks is [Code.Audit], and also measures who reaches the full rank.
func (c *Code) AuditRanks(e Eavesdropper) (RankFindings, error) { return c.audit(e, auditBudget) }

func (c *Code) audit(e Eavesdropper, budget float64) (RankFindings, error) {
	if err := (Request{0, e.Nodes, e.Repairs, e.Watched}).check(); err != nil {
		return RankFindings{}, err
	}
	a := auditor{code: c, generator: c.generator(), budget: budget}
	a.Designed, a.FullRank, a.Complete = c.Distance(), c.rank(), true
	for i, g := range c.groups {
		a.sights = append(a.sights, g.sights(c.firstRow(i), e.Watched)...)
	}
	a.findLeak(e)
	a.findDistance()
	a.findSafeNodes()
	return a.RankFindings, nil
}

// generator returns every row in terms of the random blocks and then the data
// blocks. A vector is a block, so it is enough to encode unit vectors.
func (c *Code) generator() gf.Matrix {
	rows, data := c.field.NewMatrix(c.rows(), c.rank()), c.field.NewMatrix(c.secure(), c.rank())
	for i, row := range c.RandomRows() {
		rows[row].Set(i, gf.Element{1})
	}
	for i, v := range data {
		v.Set(c.random+i, gf.Element{1})
	}
	c.Encode(data.Blocks(), rows.Blocks())
	return rows
}

type auditor struct {
	RankFindings
	code      *Code
	generator gf.Matrix
	sights    []sight
	budget    float64
}

// search visits the sets of up to so many nodes and repairs until the budget is spent.
func (a *auditor) search(p enumerator, nodes, repairs int) {
	c, visit := a.code, p.visit
	added := c.Alpha()
	if repairs > 0 {
		added = c.groups[0].rank()
	}
	// Each added row is reduced by at most all the others. The constants are
	// what a row operation costs beside its matrix, and for long rows.
	width := p.rows[0].Len()
	others := min(width, min(nodes, MaxNodes)*c.Alpha()+min(repairs, MaxNodes)*added)
	operation := (c.Degree()*c.Degree() + 64) * (1 + width/256)
	cost, left := float64(added*(others+1))*float64(operation), a.budget
	p.visit = func(held, watched Set) bool {
		left -= cost
		if left < 0 {
			a.Complete = false
			return false
		}
		a.Cases++
		return visit(held, watched)
	}
	p.from(0, 0, 0, nodes, repairs)
}

// leak returns the rank of a view of the generator less the rank of its random part.
func (c *Code) leak(view *gf.Span) int { return view.Rank() - view.RankOfFirst(c.random) }

// findLeak looks for the eavesdroppers who learn the most.
func (a *auditor) findLeak(e Eavesdropper) {
	c := a.code
	p := enumerator{span: c.field.NewSpan(c.rank()), rows: a.generator, sights: a.sights}
	p.visit = func(held, watched Set) bool {
		if leak := c.leak(p.span); leak > a.Leak {
			a.Leak, a.Held, a.Repaired = leak, held, watched
		}
		a.Rank = max(a.Rank, p.span.Rank())
		return a.Rank < c.rank() // or there is nothing worse to find
	}
	p.greedy(e.Nodes, e.Repairs)
	a.Cases++
	a.search(p, e.Nodes, e.Repairs)
}

// greedy visits one eavesdropper, who always takes what shows the most next.
func (p *enumerator) greedy(nodes, repairs int) {
	var held, watched Set
	take := func(taken *Set, count int, rows func(node int) []int) {
		for range count {
			rank, best, most := p.span.Rank(), 0, 0
			for _, node := range (All(len(p.sights)) &^ held &^ watched).Nodes() {
				addRows(p.span, p.rows, rows(node))
				if gain := p.span.Rank() - rank; gain > most {
					best, most = node, gain
				}
				p.span.Truncate(rank)
			}
			if most == 0 {
				return
			}
			addRows(p.span, p.rows, rows(best))
			*taken = taken.With(best)
		}
	}
	take(&watched, repairs, func(node int) []int {
		if !p.mayWatch(node, watched) {
			return nil
		}
		return p.sights[node].watched
	})
	take(&held, nodes, func(node int) []int { return p.sights[node].held })
	p.visit(held, watched)
	p.span.Truncate(0)
}

// findSafeNodes looks for the fewest nodes that have the full rank.
func (a *auditor) findSafeNodes() {
	c := a.code
	p := enumerator{span: c.field.NewSpan(c.rank()), rows: a.generator, sights: a.sights}
	a.SafeNodes = c.layout.Nodes
	p.visit = func(held, _ Set) bool {
		full := p.span.Rank() == c.rank()
		if full && held.Len() <= a.SafeNodes {
			a.SafeNodes, a.Decoding = held.Len()-1, held
		}
		return !full
	}
	var useful Set
	for node := 0; p.visit(useful, 0) && node < len(a.sights); node++ {
		rank := p.span.Rank()
		addRows(p.span, a.generator, a.sights[node].held)
		if p.span.Rank() > rank {
			useful = useful.With(node)
		}
	}
	// No set has more rank than it has rows. That usually settles all the smaller
	// sets at once, where trying them would be out of reach from some 20 nodes.
	if a.Decoding != 0 && a.SafeNodes*c.Alpha() >= c.rank() {
		p.span.Truncate(0)
		a.search(p, a.SafeNodes, 0)
	}
}

// findDistance looks for the fewest nodes whose columns of the parity-check
// matrix are dependent, for then two stripes agree on all the other nodes.
func (a *auditor) findDistance() {
	c := a.code
	checks := c.parityChecks(a.generator)
	if checks == nil {
		return // even no loss at all loses data
	}
	p := enumerator{span: c.field.NewSpan(checks[0].Len()), rows: checks, sights: a.sights}
	a.Distance = c.layout.Nodes + 1
	p.visit = func(lost, _ Set) bool {
		fatal := p.span.Rank() < lost.Len()*c.Alpha()
		if fatal && lost.Len() < a.Distance {
			a.Distance, a.Lost = lost.Len(), lost
		}
		return !fatal
	}
	for n := 0; p.visit(All(n), 0); n++ {
		addRows(p.span, checks, a.sights[n].held)
	}
	a.Cases++
	p.span.Truncate(0)
	a.search(p, a.Distance-1, 0)
}

// parityChecks returns, for each row, its factors in the equations that every
// stripe satisfies. It returns nil if all the rows together cannot decode.
func (c *Code) parityChecks(generator gf.Matrix) gf.Matrix {
	span := c.field.NewSpan(c.rank())
	var basis, others []int
	for row, v := range generator {
		if span.Add(v) {
			basis = append(basis, row)
		} else {
			others = append(others, row)
		}
	}
	if len(basis) < c.rank() {
		return nil
	}
	checks := c.field.NewMatrix(len(generator), len(others))
	for check, row := range others {
		checks[row].Set(check, gf.Element{1})
		factors, _ := span.Express(generator[row]) // the span is everything
		for i, from := range basis {
			checks[from].Set(check, factors.At(i))
		}
	}
	return checks
}
