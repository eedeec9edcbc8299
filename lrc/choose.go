package lrc

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Request says what a layout must withstand.
type Request struct {
	Survive        int // lost nodes
	ExposedNodes   int
	ExposedRepairs int
	Watched        Watched
}

// DefaultRequest lets one node be exposed, and survives one loss on up to four
// nodes, two on up to nine, and three from ten.
func DefaultRequest(nodes int) Request {
	r := Request{Survive: 3, ExposedNodes: 1, Watched: WatchAny}
	switch {
	case nodes <= 4:
		r.Survive = 1
	case nodes <= 9:
		r.Survive = 2
	}
	return r
}

// String describes the request on one line.
func (r Request) String() string {
	return fmt.Sprintf("survive %d, exposed nodes %d, exposed repairs %d", r.Survive, r.ExposedNodes, r.ExposedRepairs)
}

func (r Request) check() error {
	for _, count := range []struct {
		key   string
		value int
	}{{"survive", r.Survive}, {"exposed_nodes", r.ExposedNodes}, {"exposed_repairs", r.ExposedRepairs}} {
		if count.value < 0 {
			return &LayoutError{count.key, fmt.Sprintf("%d is negative", count.value), "use 0 or more"}
		}
	}
	return r.Watched.check()
}

// ImpossibleError means that no layout on so many nodes meets a request.
type ImpossibleError struct {
	Nodes   int
	Request Request
	Nearest []Request // one to three weaker requests that can be met, closest first
}

func (e *ImpossibleError) Error() string {
	nearest := make([]string, len(e.Nearest))
	for i, r := range e.Nearest {
		nearest[i] = "(" + r.String() + ")"
	}
	return fmt.Sprintf("no layout on %d nodes meets (%v); add nodes, or ask for %s", e.Nodes, e.Request, strings.Join(nearest, " or "))
}

// Choose gives these up only when no layout within them meets the request.
const (
	repairLimit    = 3 // nodes' worth read to rebuild any node
	writeCostLimit = 64
)

// Choose picks the layout for a request. Of those that meet it, that rebuild
// any node from at most three nodes' worth and that have a write cost of at most
// 64, it takes the one with the most usable space, then the least traffic to
// repair a data node, then the least cost. If there is none it gives up the
// limit on repair, else the limit on cost, else both.
//
// The error is an [*ImpossibleError], or a [*LayoutError] for numbers that make
// no sense.
func Choose(nodes int, r Request) (Layout, error) {
	if err := cmp.Or(checkNodes(nodes), r.check()); err != nil {
		return Layout{}, err
	}
	c := newCatalog(nodes, r)
	best, ok := c.pick(r)
	if !ok {
		return Layout{}, &ImpossibleError{nodes, r, c.nearest(r)}
	}
	return best.layout, nil
}

// Worthwhile returns the distinct layouts that [Choose] picks to survive one to
// four losses with nothing exposed, with one node, with two, and with one node
// and one repair, in that order. The error is a [*LayoutError].
func Worthwhile(nodes int) ([]Figures, error) {
	if err := checkNodes(nodes); err != nil {
		return nil, err
	}
	c := newCatalog(nodes, Request{ExposedNodes: 2, ExposedRepairs: 1, Watched: WatchAny})
	var table []Figures
	for _, exposed := range [][2]int{{0, 0}, {1, 0}, {2, 0}, {1, 1}} {
		for survive := 1; survive <= 4; survive++ {
			if s, ok := c.pick(Request{survive, exposed[0], exposed[1], WatchAny}); ok {
				table = append(table, s.figures())
			}
		}
	}
	return slices.Compact(table), nil
}

// A family is the layouts that differ only in dimension and eavesdropper.
type family struct {
	layout   Layout
	local    localCode
	exposure exposure
}

// A catalog holds every family on some number of nodes.
type catalog []family

// newCatalog prepares for requests that expose no more than the strongest.
func newCatalog(nodes int, strongest Request) catalog {
	var c catalog
	for _, kind := range []Local{MDS, Zigzag, Paired} {
		for data := 1; data < nodes; data++ {
			for parity := 1; data+parity <= nodes; parity++ {
				l := Layout{kind, nodes, data, parity, 1, 0, 0, strongest.Watched}
				// With one data or one parity node, nothing improves on MDS.
				if kind != MDS && min(data, parity) == 1 || l.Validate() != nil {
					continue
				}
				if local, err := chooseLocal(l); err == nil {
					l.ExposedNodes = min(strongest.ExposedNodes, l.dataNodes())
					l.ExposedRepairs = min(strongest.ExposedRepairs, l.dataNodes())
					c = append(c, family{l, local, expose(l, local)})
				}
			}
		}
	}
	return c
}

// smallest returns the family's layout that has just room for data beside the
// request's eavesdropper. No other survives more losses.
func (f family) smallest(r Request) (shape, bool) {
	l := f.layout
	if r.ExposedNodes > l.ExposedNodes || r.ExposedRepairs > l.ExposedRepairs {
		return shape{}, false
	}
	random := f.exposure[r.ExposedNodes][r.ExposedRepairs]
	l.Dimension, l.ExposedNodes, l.ExposedRepairs = random/f.local.alpha+1, r.ExposedNodes, r.ExposedRepairs
	return shape{l, f.local, random}, l.Dimension <= l.dataNodes()
}

func (c catalog) pick(r Request) (best shape, found bool) {
	for _, f := range c {
		s, ok := f.smallest(r)
		for ; ok && s.layout.Dimension <= s.layout.dataNodes() && s.layout.distance() > r.Survive; s.layout.Dimension++ {
			if !found || compare(s.costs(), best.costs()) < 0 {
				best, found = s, true
			}
		}
	}
	return best, found
}

// compare orders layouts on the same nodes, the better first.
func compare(a, b Figures) int {
	return cmp.Or(
		cmp.Compare(a.concessions(), b.concessions()),
		cmp.Compare(b.Secure*a.Alpha, a.Secure*b.Alpha),
		cmp.Compare(a.RepairData*b.Alpha, b.RepairData*a.Alpha),
		cmp.Compare(a.WriteCost, b.WriteCost),
		cmp.Compare(b.Distance, a.Distance),
		cmp.Compare(a.RepairParity*b.Alpha, b.RepairParity*a.Alpha),
	)
}

// concessions weighs the limits that a layout breaks. Cost weighs more, since
// every write pays it and repairs are rare.
func (f Figures) concessions() int {
	weight := 0
	if max(f.RepairData, f.RepairParity) > repairLimit*f.Alpha {
		weight++
	}
	if f.WriteCost > writeCostLimit {
		weight += 2
	}
	return weight
}

// nearest returns the possible requests that give up the least of r.
func (c catalog) nearest(r Request) []Request {
	var possible []Request
	for nodes := min(r.ExposedNodes, MaxNodes); nodes >= 0; nodes-- {
		for repairs := min(r.ExposedRepairs, MaxNodes-nodes); repairs >= 0; repairs-- {
			weaker := Request{0, nodes, repairs, r.Watched}
			most := c.mostSurvived(weaker)
			weaker.Survive = min(r.Survive, most)
			covered := func(o Request) bool { return o.Survive >= weaker.Survive && o.ExposedRepairs >= repairs }
			if most > 0 && !slices.ContainsFunc(possible, covered) {
				possible = append(possible, weaker)
			}
		}
	}
	strength := func(r Request) int { return r.Survive + r.ExposedNodes + r.ExposedRepairs }
	slices.SortStableFunc(possible, func(a, b Request) int { return strength(b) - strength(a) })
	return possible[:min(len(possible), 3)]
}

// mostSurvived returns the most losses that a layout for the request's
// eavesdropper survives, or 0 if there is no such layout.
func (c catalog) mostSurvived(r Request) int {
	most := 0
	for _, f := range c {
		if s, ok := f.smallest(r); ok {
			most = max(most, s.layout.distance()-1)
		}
	}
	return most
}
