package fleet

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
)

// Identify takes in the nodes that have lost their identity files, if the others
// are no quorum. A block's checksum depends on its row, so a node's share of the
// keys tells its position. It writes nothing.
func (f *Fleet) Identify(s *format.Scheme) {
	var nameless []*place
	f.mu.RLock()
	present := f.links(s).Alive()
	for _, p := range f.places {
		if p.seen.err == nil && p.seen.identity == nil && p.seen.owner != nil && *p.seen.owner == f.volume {
			nameless = append(nameless, p)
		}
	}
	f.mu.RUnlock()
	if s.Code.Quorum(present) {
		return
	}
	for _, p := range nameless {
		position := f.positionOf(p, s)
		if position < 0 || present.Has(position) {
			continue
		}
		present = present.With(position)
		f.mu.Lock()
		p.presumed = true
		p.seen.identity = &format.Identity{Volume: f.volume, Node: s.Members[position], Since: format.Never}
		f.assign()
		f.mu.Unlock()
	}
}

// positionOf returns the position whose share of the keys a place holds, or -1.
func (f *Fleet) positionOf(p *place, s *format.Scheme) int {
	g := s.Geometry(format.KindKeys)
	frame := format.Frame{Segment: s.KeySegment(), Offset: s.FirstFrame(), Stripes: 1}
	share := make([]byte, g.Alpha*g.RunSize(frame))
	if p.call(f.timeout, func() error {
		_, err := p.node.ReadAt(frame.Segment.String(), share, g.RunOffset(frame, 0))
		return err
	}) != nil {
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
