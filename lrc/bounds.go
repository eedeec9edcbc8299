package lrc

// Parameters describes a storage system in the paper's terms, and its methods
// are the paper's bounds. Sizes are in rows of a stripe. The methods expect
// R, Alpha and Beta to be positive, and Delta to be at least 2.
type Parameters struct {
	N      int // nodes
	M      int // file size, random rows included
	R      int // nodes that determine a group
	Delta  int // a group's own minimum distance
	Alpha  int // rows on a node
	Beta   int // rows that each helper sends in a repair
	D      int // helpers in a repair
	L1, L2 int // exposed nodes and repairs
}

// Parameters returns the code's parameters. Beta and D are those of the repair
// of a data node in a full group.
func (c *Code) Parameters() Parameters { return c.parameters() }

func (s shape) parameters() Parameters { return s.layout.parameters(s.local.alpha) }

func (l Layout) parameters(alpha int) Parameters {
	p := Parameters{
		N: l.Nodes, M: l.Dimension * alpha, R: l.GroupData, Delta: l.GroupParity + 1,
		Alpha: alpha, Beta: 1, D: l.GroupData, L1: l.ExposedNodes, L2: l.ExposedRepairs,
	}
	if alpha > 1 {
		p.Beta, p.D = p.Alpha/l.GroupParity, l.groupSize()-1
	}
	return p
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }

// DistanceBound returns the greatest minimum distance that any locally
// repairable code with these N, M, R, Delta and Alpha can have.
func (p Parameters) DistanceBound() int {
	return p.N - ceilDiv(p.M, p.Alpha) + 1 - (ceilDiv(p.M, p.R*p.Alpha)-1)*(p.Delta-1)
}

// collector returns the paper's μ and h: at the greatest distance, μ whole
// groups and h more nodes must be able to decode.
func (p Parameters) collector() (groups, rest int) {
	nodes, size := p.N-p.DistanceBound()+1, p.R+p.Delta-1
	return nodes / size, nodes % size
}

// FileSizeBound returns the most that a code with equal groups and the distance
// [Parameters.DistanceBound] can store if a repair takes Beta rows from each of
// D helpers.
func (p Parameters) FileSizeBound() int {
	cut := func(nodes int) int {
		rows := 0
		for i := range nodes {
			rows += min(max(p.D-i, 0)*p.Beta, p.Alpha)
		}
		return min(rows, p.R*p.Alpha)
	}
	groups, rest := p.collector()
	return groups*cut(p.R+p.Delta-1) + cut(rest)
}

// MSRSecrecyBound returns the most that one minimum-storage regenerating group
// can hold in secret, when all other nodes help a repair by interference
// alignment. The paper's bound is for up to two watched repairs; for more, this
// is the same bound on what each intact node gives away.
func (p Parameters) MSRSecrecyBound() int {
	shown := min(p.L2, 1) * p.Beta
	if p.L2 > 1 {
		shown += p.Beta - p.Beta/(p.Delta-1)
	}
	return max(p.R-p.L1-p.L2, 0) * (p.Alpha - shown)
}

// ZigzagSecrecy returns what one precoded zigzag group holds in secret when
// only repairs of data nodes are watched. Up to two, that is the capacity.
func (p Parameters) ZigzagSecrecy() int {
	hidden := p.Alpha
	for range min(p.L2, p.R) {
		hidden -= hidden / (p.Delta - 1)
	}
	return max(p.R-p.L1-p.L2, 0) * hidden
}

// LRCSecrecy returns the secrecy capacity of a distance-optimal code whose
// repairs read R whole nodes, as they must when Delta is 2.
func (p Parameters) LRCSecrecy() int {
	groups, rest := p.collector()
	return max(groups*p.R+min(rest, p.R)-p.L2*p.R-p.L1, 0) * p.Alpha
}

// MSRLRCSecrecy returns the secrecy capacity of a distance-optimal code with
// minimum-storage regenerating groups. It reports false if the eavesdropper is
// too strong for the paper's theorem.
func (p Parameters) MSRLRCSecrecy() (rows int, ok bool) {
	groups, rest := p.collector()
	nodes := groups*p.R + min(rest, p.R)
	if p.L2*p.R+p.L1 > nodes {
		return 0, false
	}
	return (nodes-p.L2-p.L1)*p.Alpha - p.L2*(p.R-1)*p.Beta, true
}

// secrecyBound returns the paper's limit for any groups and eavesdropper: the
// least that stays hidden on nodes that decode, however the eavesdropper is
// shared out among their groups. Each repair in a group shows Beta in Alpha of
// what was still hidden on its other nodes, which is all of it for scalar codes.
func (p Parameters) secrecyBound() int {
	shown := newExposure(p.L1, p.L2)
	for left := p.M / p.Alpha; left > 0; left -= p.R {
		nodes := min(left, p.R)
		group := newExposure(min(p.L1, nodes), min(p.L2, nodes))
		for a := range group {
			hidden := p.Alpha
			for b := range group[a] {
				group[a][b] = nodes*p.Alpha - max(nodes-a-b, 0)*hidden
				hidden -= hidden * p.Beta / p.Alpha
			}
		}
		shown = shown.plus(group)
	}
	return p.M - shown[p.L1][p.L2]
}
