package lrc

// usable returns how many nodes' worth of rank a set of nodes has before the
// Gabidulin code's dimension caps it. Each group is MDS, so any of its nodes
// count until there are as many as its data nodes.
func (l Layout) usable(have Set) int {
	total, size := 0, l.groupSize()
	for data := l.dataNodes(); data > 0; data -= l.GroupData {
		in := min(data, l.GroupData)
		total += min((have & All(in+l.GroupParity)).Len(), in)
		have >>= size
	}
	return total
}

// CanLose returns how many more of the nodes may be lost, whichever they are,
// or -1 if they cannot decode as it is.
func (c *Code) CanLose(have Set) int {
	l := c.layout
	spare := l.usable(have) - l.Dimension
	if spare < 0 {
		return -1
	}
	// losses[d] is the fewest losses that take d off usable. A group gives
	// nothing up until its surplus nodes have gone.
	var losses [MaxNodes + 1]int
	for d := 1; d <= spare+1; d++ {
		losses[d] = MaxNodes + 1
	}
	for g := range l.groups() {
		present := (have & l.nodesIn(g)).Len()
		counted := min(present, l.dataIn(g))
		for d := spare + 1; d > 0; d-- {
			taken := min(d, counted)
			losses[d] = min(losses[d], losses[d-taken]+present-counted+taken)
		}
	}
	return losses[spare+1] - 1
}

// distance is CanLose for all the nodes, plus one. The worst losses then empty
// the full groups one after another.
func (l Layout) distance() int {
	rank := l.dataNodes() - l.Dimension + 1
	return rank + ceilDiv(rank, l.GroupData)*l.GroupParity
}

// CanDecode reports whether the nodes hold enough to decode everything.
func (c *Code) CanDecode(have Set) bool { return c.layout.usable(have) >= c.layout.Dimension }

// SafeNodes returns the largest count of which no set of nodes decodes, for a
// valid layout. Fewer than Dimension nodes hold too few rows, and the first
// Dimension data nodes hold enough.
func (l Layout) SafeNodes() int { return l.Dimension - 1 }

// SafeNodes returns the largest count of which no set of nodes decodes.
func (c *Code) SafeNodes() int { return c.layout.SafeNodes() }

// Quorum reports whether the nodes can decode while the others cannot. Any two
// quorums therefore share a node.
func (c *Code) Quorum(have Set) bool { return c.CanDecode(have) && !c.CanDecode(^have) }

// Distance returns the fewest lost nodes that can lose data.
func (c *Code) Distance() int { return c.layout.distance() }
