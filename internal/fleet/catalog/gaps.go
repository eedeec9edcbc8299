package catalog

import (
	"cmp"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// A Gap is a segment that not every node holds.
type Gap struct {
	Segment
	Scheme  *format.Scheme
	Sound   lrc.Set // positions that hold it
	Lacking lrc.Set // present, and without a whole copy
	Suspect lrc.Set // present, with a copy that may be wrong
	CanLose int     // further nodes
}

// Holders returns the positions that hold a segment up to length, and those of
// them that are under no suspicion.
func (c *Catalog) Holders(s *format.Scheme, id format.SegmentID, length int64) (held, sound lrc.Set) {
	for i, member := range s.Members {
		n := c.Nodes[member]
		if n == nil || !n.Holds(id, length) {
			continue
		}
		held = held.With(i)
		if n.Suspect[id] == "" {
			sound = sound.With(i)
		}
	}
	return held, sound
}

// Gaps returns the segments that are short of full protection: keys first, and then
// those closest to loss. Among equals metadata goes first, since all files depend on it.
func (c *Catalog) Gaps() (gaps []Gap) {
	for id, segment := range c.segments {
		s := c.view.SchemeOf(id)
		if s == nil || segment.Length == 0 {
			continue
		}
		if held, sound := c.Holders(s, id, segment.Length); sound != s.All() {
			present := c.Positions(s, func(n *Node) bool { return n.Present })
			gaps = append(gaps, Gap{*segment, s, sound, present &^ held, held &^ sound, s.Code.CanLose(sound)})
		}
	}
	slices.SortFunc(gaps, func(a, b Gap) int {
		return cmp.Or(format.KeysFirst(a.ID, b.ID), cmp.Compare(a.CanLose, b.CanLose), cmp.Compare(rank(a.ID), rank(b.ID)), a.ID.Compare(b.ID))
	})
	return gaps
}

func rank(id format.SegmentID) int {
	if id.Kind == format.KindData {
		return 1
	}
	return 0
}

// Rebuildable reports whether the nodes at hand can give a node its share of the
// keys. If they cannot, an empty node in its place would only make a quorum that
// acknowledges writes which no later mount could read.
func (c *Catalog) Rebuildable(id format.NodeID) bool {
	for _, s := range c.view.Schemes {
		position := s.Position(id)
		if position < 0 {
			continue
		}
		have := c.Positions(s, func(n *Node) bool { return n.holdsKeys(s) && c.view.Untouchable(n.Location) == nil })
		group := s.Code.GroupNodes(s.Code.Group(position))
		if !have.Has(position) && !s.Code.CanDecode(have) && (group&^have).Len() > s.Layout.GroupParity {
			return false
		}
	}
	return true
}

// holdsKeys reports whether a node has a share of any copy of a generation's keys.
func (n *Node) holdsKeys(s *format.Scheme) bool {
	for id, size := range n.Files {
		if id.Kind == format.KindKeys && id.Epoch == s.Epoch && size > 0 {
			return true
		}
	}
	return false
}
