package lrc

import "github.com/lrcfs/lrcfs/gf"

// A sight lists the rows that an eavesdropper gets from one node.
type sight struct {
	held    []int
	watched []int // what its repair downloads; nil if that cannot be watched
}

// An enumerator visits every eavesdropper up to a given strength, keeping the span
// of what the current one sees.
type enumerator struct {
	span   *gf.Span
	rows   gf.Matrix
	sights []sight // by node
	// visit reports whether to go on to the eavesdroppers that add later nodes.
	visit func(held, watched Set) bool
}

// from extends an eavesdropper by at most the given numbers of nodes and
// repairs, taken from the node first onwards.
func (p *enumerator) from(first int, held, watched Set, nodes, repairs int) {
	if !p.visit(held, watched) {
		return
	}
	rank := p.span.Rank()
	for node := first; node < len(p.sights); node++ {
		sight := p.sights[node]
		if repairs > 0 && sight.watched != nil {
			addRows(p.span, p.rows, sight.watched)
			p.from(node+1, held, watched.With(node), nodes, repairs-1)
			p.span.Truncate(rank)
		}
		if nodes > 0 {
			addRows(p.span, p.rows, sight.held)
			p.from(node+1, held.With(node), watched, nodes-1, repairs)
			p.span.Truncate(rank)
		}
	}
}

// sights lists what each node of the group shows, with its rows numbered from first.
func (g *group) sights(first int, whose Watched) []sight {
	sights := make([]sight, g.nodes())
	for node := range sights {
		sights[node].held = sequence(first+node*g.alpha, g.alpha)
		if whose == WatchAny || node < g.dataNodes {
			for _, row := range g.repairRows(node) {
				sights[node].watched = append(sights[node].watched, first+row)
			}
		}
	}
	return sights
}

// An exposure holds at [a][b] the highest rank seen by an eavesdropper who has
// at most a nodes and b repairs.
type exposure [][]int

func newExposure(nodes, repairs int) exposure {
	e := make(exposure, nodes+1)
	for a := range e {
		e[a] = make([]int, repairs+1)
	}
	return e
}

// raise records that a nodes and b repairs, and so any more, can show a rank.
func (e exposure) raise(a, b, rank int) {
	for _, row := range e[a:] {
		for i := b; i < len(row); i++ {
			row[i] = max(row[i], rank)
		}
	}
}

// exposure measures the group by rank.
func (g *group) exposure(nodes, repairs int, whose Watched) exposure {
	// As many nodes as there are data nodes show everything.
	nodes, repairs = min(nodes, g.dataNodes), min(repairs, g.dataNodes)
	e := newExposure(nodes, repairs)
	p := enumerator{span: byteField.NewSpan(g.rank()), rows: g.rows, sights: g.sights(0, whose)}
	p.visit = func(held, watched Set) bool {
		e.raise(held.Len(), watched.Len(), p.span.Rank())
		return p.span.Rank() < g.rank()
	}
	p.from(0, 0, 0, nodes, repairs)
	return e
}

// plus returns the exposure with one more group. Groups are independent, so
// ranks add, and the eavesdropper shares out its strength as it likes.
func (e exposure) plus(group exposure) exposure {
	sum := newExposure(len(e)-1, len(e[0])-1)
	for a := range sum {
		for b := range sum[a] {
			for i := range min(a+1, len(group)) {
				for j := range min(b+1, len(group[i])) {
					sum[a][b] = max(sum[a][b], e[a-i][b-j]+group[i][j])
				}
			}
		}
	}
	return sum
}

// expose returns the exposure of a whole layout, up to its own eavesdropper.
func expose(l Layout, code localCode) exposure {
	e := newExposure(l.ExposedNodes, l.ExposedRepairs)
	if code.scalar() || l.ExposedRepairs == 0 {
		// The groups are MDS and may be too large to search: a node shows its
		// own rows, and a scalar repair its whole group.
		for a := range e {
			for b := range e[a] {
				e[a][b] = min(a+b*l.GroupData, l.dataNodes()) * code.alpha
			}
		}
		return e
	}
	var group exposure
	for g := range l.groups() {
		if g == 0 || l.dataIn(g) < l.GroupData {
			group = newGroup(code, l.dataIn(g)).exposure(l.ExposedNodes, l.ExposedRepairs, l.Watched)
		}
		e = e.plus(group)
	}
	return e
}
