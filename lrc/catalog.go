package lrc

import "slices"

// A family is the layouts that differ only in dimension and eavesdropper.
type family struct {
	layout   Layout
	local    localCode
	exposure exposure
}

// A catalog holds the families on some number of nodes.
type catalog []family

// newCatalog prepares for requests that expose no more than the strongest.
func newCatalog(nodes int, kinds []Local, strongest Request) catalog {
	var c catalog
	for _, kind := range kinds {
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

func (c catalog) pick(r Request, within limits) (best shape, found bool) {
	for _, f := range c {
		s, ok := f.smallest(r)
		for ; ok && s.layout.Dimension <= s.layout.dataNodes() && s.layout.distance() > r.Survive; s.layout.Dimension++ {
			if !found || within.compare(s.costs(), best.costs()) < 0 {
				best, found = s, true
			}
		}
	}
	return best, found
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
