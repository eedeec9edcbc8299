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

// DefaultMaxRepair is the nodes' worth that [Choose] lets a repair read.
const DefaultMaxRepair = 3

const (
	writeCostLimit = 64
	// Regenerating groups that hide from a repair need many random rows. Under
	// the usual limit only the smallest would be left, which waste the most space.
	regeneratingCostLimit = 10 * writeCostLimit
)

// Preferences steer the choice among the layouts that meet a request.
type Preferences struct {
	// MaxRepair is the nodes' worth that may be read to rebuild any node. It is
	// given up if no layout within it and the limit on cost meets the request.
	MaxRepair int
	// Local, unless empty, is the only local code to consider.
	Local Local
	// Regenerating puts zigzag and paired groups, the paper's secure MSR-LRC,
	// before mds ones for a request that exposes repairs, but not those of any
	// node. Only such groups gain from that restriction.
	Regenerating bool
}

func (p Preferences) check() error {
	if p.MaxRepair < 1 {
		return &LayoutError{"max_repair", fmt.Sprintf("%d is too little, as a repair reads at least a node's worth", p.MaxRepair), "use 1 or more"}
	}
	if p.Local == "" {
		return nil
	}
	return p.Local.check()
}

// Choose picks the layout for a request. Of those that meet it, that rebuild
// any node from at most three nodes' worth and that have a write cost of at most
// 64, it takes the one with the most usable space, then the least traffic to
// repair a data node, then the least cost. If there is none it gives up the
// limit on repair, else the limit on cost, else both.
//
// The error is an [*ImpossibleError], or a [*LayoutError] for numbers that make
// no sense.
func Choose(nodes int, r Request) (Layout, error) {
	return Preferences{MaxRepair: DefaultMaxRepair}.Choose(nodes, r)
}

// Choose is the package's [Choose] with other preferences. Where they ask for
// zigzag or paired groups and the request exposes repairs, the limit on the
// write cost is 640.
func (p Preferences) Choose(nodes int, r Request) (Layout, error) {
	c, err := p.catalog(nodes, r)
	if err != nil {
		return Layout{}, err
	}
	best, ok := c.pick(r, p.limits(r))
	if !ok {
		return Layout{}, &ImpossibleError{nodes, r, c.nearest(r)}
	}
	return best.layout, nil
}

// Worthwhile returns the distinct layouts that [Choose] picks to survive one to
// four losses with nothing exposed, with one node, with two, and with one node
// and one repair, in that order. The error is a [*LayoutError].
func Worthwhile(nodes int) ([]Figures, error) {
	return Preferences{MaxRepair: DefaultMaxRepair}.Worthwhile(nodes)
}

// Worthwhile is the package's [Worthwhile] with other preferences, and against
// other eavesdroppers if any are given.
func (p Preferences) Worthwhile(nodes int, against ...Eavesdropper) ([]Figures, error) {
	if len(against) == 0 {
		against = []Eavesdropper{{0, 0, WatchAny}, {1, 0, WatchAny}, {2, 0, WatchAny}, {1, 1, WatchAny}}
	}
	var table []Figures
	for _, e := range against {
		r := Request{0, e.Nodes, e.Repairs, e.Watched}
		c, err := p.catalog(nodes, r)
		if err != nil {
			return nil, err
		}
		for r.Survive = 1; r.Survive <= 4; r.Survive++ {
			if s, ok := c.pick(r, p.limits(r)); ok {
				table = append(table, s.figures())
			}
		}
	}
	return slices.Compact(table), nil
}

// catalog checks a request, and returns the families that may be picked for it.
func (p Preferences) catalog(nodes int, r Request) (catalog, error) {
	if err := cmp.Or(checkNodes(nodes), r.check(), p.check()); err != nil {
		return nil, err
	}
	kinds := []Local{MDS, Zigzag, Paired}
	if p.Local != "" {
		kinds = []Local{p.Local}
	}
	c := newCatalog(nodes, kinds, r)
	if len(c) == 0 {
		return nil, &LayoutError{"local", fmt.Sprintf("%d nodes cannot be split into %s groups", nodes, p.Local), `use "mds", or another number of nodes`}
	}
	return c, nil
}

// limits are given up only when no layout within them meets the request.
type limits struct {
	repair       int // nodes' worth read to rebuild any node
	writeCost    int
	regenerating bool // no mds groups
}

func (p Preferences) limits(r Request) limits {
	asked := p.Local == Zigzag || p.Local == Paired || p.Local == "" && p.Regenerating && r.Watched != WatchAny
	l := limits{repair: min(p.MaxRepair, MaxNodes), writeCost: writeCostLimit}
	if asked && r.ExposedRepairs > 0 {
		l.writeCost, l.regenerating = regeneratingCostLimit, true
	}
	return l
}

// compare orders layouts on the same nodes, the better first.
func (l limits) compare(a, b Figures) int {
	return cmp.Or(
		cmp.Compare(l.concessions(a), l.concessions(b)),
		cmp.Compare(b.Secure*a.Alpha, a.Secure*b.Alpha),
		cmp.Compare(a.RepairData*b.Alpha, b.RepairData*a.Alpha),
		cmp.Compare(a.WriteCost, b.WriteCost),
		cmp.Compare(b.Distance, a.Distance),
		cmp.Compare(a.RepairParity*b.Alpha, b.RepairParity*a.Alpha),
	)
}

// concessions weighs the limits that a layout breaks. Cost weighs more than
// repair, since every write pays it and repairs are rare.
func (l limits) concessions(f Figures) int {
	weight := 0
	if max(f.RepairData, f.RepairParity) > l.repair*f.Alpha {
		weight++
	}
	if f.WriteCost > l.writeCost {
		weight += 2
	}
	if l.regenerating && f.Layout.Local == MDS {
		weight += 4
	}
	return weight
}
