package fleet

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Identify takes in the nodes that have lost their identity files, if the others
// are no quorum. A block's checksum depends on its row, so a node's share of the
// keys tells its position. It writes nothing.
func (f *Fleet) Identify(s *format.Scheme) {
	present := f.Connections(s).Alive()
	if s.Code.Quorum(present) {
		return
	}
	for _, loc := range f.where(func(loc *location) bool { return f.view.Nameless(loc.Probe) }) {
		position := -1
		for _, id := range s.KeyCopies() { // format 1 has only the first
			position = max(position, positionOf(loc.node, s, id))
		}
		if position < 0 || present.Has(position) {
			continue
		}
		present = present.With(position)
		f.mu.Lock()
		loc.presumed = true
		loc.Probe.Identity = &format.Identity{Volume: f.view.Volume, Node: s.Members[position], Since: format.Never}
		f.assign()
		f.mu.Unlock()
	}
}

// positionOf returns the position whose share of the keys a node holds, or -1.
func positionOf(n node.Node, s *format.Scheme, id format.SegmentID) int {
	g := s.Geometry(format.KindKeys)
	frame := s.KeyFrame(id)
	share := make([]byte, g.Alpha*g.RunSize(frame))
	if _, err := n.ReadAt(frame.Segment.String(), share, g.RunOffset(frame, 0)); err != nil {
		return -1
	}
	rows := make([]int, g.Alpha)
	for position := range s.Members {
		for i := range rows {
			rows[i] = position*g.Alpha + i
		}
		if slices.ContainsFunc(g.Runs(frame, rows, share), func(run format.Run) bool { return run.Sound(0) }) {
			return position
		}
	}
	return -1
}
