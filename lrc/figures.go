package lrc

// Figures sums up what a layout gives and costs. Sizes are in rows of a stripe.
type Figures struct {
	Layout   Layout
	Alpha    int // rows on a node
	Subfield int // elements in the local code's field, q
	Degree   int // of the Gabidulin code's field over GF(256)
	Random   int
	Secure   int // data rows

	Distance int // the fewest lost nodes that can lose data
	Bound    int // the paper's upper limit on Distance
	// Of the Patterns in which Distance nodes can be lost, Survived still decode.
	Survived, Patterns uint64

	// Rows read to rebuild a data or a parity node of a full group.
	RepairData, RepairParity int
	// Byte multiplications per data byte, rounded down, in the precoding and in
	// a healthy read.
	WriteCost, ReadCost int
}

// Usable returns the share of the nodes' space that holds data.
func (f Figures) Usable() float64 { return float64(f.Secure) / float64(f.Layout.Nodes*f.Alpha) }

// SecureBound returns the paper's upper limit on Secure: for any code of the
// greatest distance with this dimension and groups, whose repairs read as little
// as this one's do for a data node, against the layout's eavesdropper. Where one
// of the paper's theorems gives the secrecy capacity, this is it.
func (f Figures) SecureBound() int {
	return f.Layout.parameters(f.Alpha).secrecyBound()
}

// Describe returns the figures of a layout without building its code, or a
// [*LayoutError].
func Describe(l Layout) (Figures, error) {
	s, err := newShape(l)
	if err != nil {
		return Figures{}, err
	}
	return s.figures(), nil
}

// Figures returns the figures of the code's layout.
func (c *Code) Figures() Figures { return c.figures() }

// ReedSolomon returns, for comparison, the figures of plain Reed-Solomon on that
// many nodes with that many parities: one group and no secrecy.
func ReedSolomon(nodes, parity int) (Figures, error) {
	return Describe(Layout{MDS, nodes, nodes - parity, parity, nodes - parity, 0, 0, WatchAny})
}

func (s shape) figures() Figures {
	f := s.costs()
	f.Patterns, f.Survived = binomial(s.layout.Nodes, f.Distance), s.layout.survived(f.Distance)
	return f
}

// costs returns the figures by which layouts are compared.
func (s shape) costs() Figures {
	l, p, degree := s.layout, s.parameters(), s.degree()
	products := (l.dataRows()-s.random)*s.random + (l.dataRows()-s.rank())*s.secure()
	f := Figures{
		Layout: l, Alpha: p.Alpha, Subfield: s.local.q.size(), Degree: degree, Random: s.random, Secure: s.secure(),
		Distance: l.distance(), Bound: p.DistanceBound(),
		RepairData: p.D * p.Beta, RepairParity: p.R * p.Alpha,
		WriteCost: products * degree / s.secure(), ReadCost: s.random * degree,
	}
	if l.Local == Paired {
		f.RepairParity = f.RepairData
	}
	return f
}

// survived counts the patterns of that many losses that still decode.
func (l Layout) survived(losses int) uint64 {
	// ways[state] counts the patterns in the groups so far.
	type state struct{ lost, usable int }
	ways := map[state]uint64{{}: 1}
	for g := range l.groups() {
		size, next := l.nodesIn(g).Len(), map[state]uint64{}
		for from, count := range ways {
			for lost := range min(size, losses-from.lost) + 1 {
				next[state{from.lost + lost, from.usable + min(size-lost, l.dataIn(g))}] += count * binomial(size, lost)
			}
		}
		ways = next
	}
	var total uint64
	for usable := l.Dimension; usable <= l.dataNodes(); usable++ {
		total += ways[state{losses, usable}]
	}
	return total
}
