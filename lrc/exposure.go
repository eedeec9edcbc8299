package lrc

import (
	"slices"

	"github.com/lrcfs/lrcfs/gf"
)

// A sight lists the rows that an eavesdropper gets from one node.
type sight struct {
	held     []int
	watched  []int // what its repair downloads; nil if that cannot be watched
	rationed bool  // of all such nodes, the repair of only one can be watched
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

// mayWatch reports whether a node's repair can be watched beside those that are.
func (p *enumerator) mayWatch(node int, watched Set) bool {
	rationed := func(node int) bool { return p.sights[node].rationed }
	return p.sights[node].watched != nil && (!rationed(node) || !slices.ContainsFunc(watched.Nodes(), rationed))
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
		if repairs > 0 && p.mayWatch(node, watched) {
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
		sights[node].rationed = whose == WatchOneParity && node >= g.dataNodes
		if whose != WatchData || node < g.dataNodes {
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

// plus returns the exposure with more groups. Groups are independent, so
// ranks add, and the eavesdropper shares out its strength as it likes.
func (e exposure) plus(groups ...exposure) exposure {
	if len(groups) == 0 {
		return e
	}
	group := groups[0]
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
	return sum.plus(groups[1:]...)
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
	groups := exposeGroups(l, code, l.Watched)
	if l.Watched != WatchOneParity || len(groups) == 1 {
		return e.plus(groups...)
	}
	// One group gets the parity repair. All but the last are alike.
	dataOnly := exposeGroups(l, code, WatchData)
	last := len(groups) - 1
	inFirst := e.plus(groups[0]).plus(dataOnly[1:]...)
	inLast := e.plus(groups[last]).plus(dataOnly[:last]...)
	for a := range e {
		for b := range e[a] {
			e[a][b] = max(inFirst[a][b], inLast[a][b])
		}
	}
	return e
}

// exposeGroups returns the exposure of each group by itself.
func exposeGroups(l Layout, code localCode, whose Watched) []exposure {
	groups := make([]exposure, l.groups())
	for g := range groups {
		if g > 0 && l.dataIn(g) == l.GroupData {
			groups[g] = groups[0]
			continue
		}
		groups[g] = newGroup(code, l.dataIn(g)).exposure(l.ExposedNodes, l.ExposedRepairs, whose)
	}
	return groups
}
