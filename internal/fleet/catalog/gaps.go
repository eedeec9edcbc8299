package catalog

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// A Gap is a segment that not every node holds.
type Gap struct {
	Segment
	Shortage
}

// A Shortage says which nodes hold some segments.
type Shortage struct {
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
		if n.suspect[id] == "" {
			sound = sound.With(i)
		}
	}
	return held, sound
}

// shortages yields each group of segments that is short of full protection.
func (c *Catalog) shortages(yield func(Shortage, *group) bool) {
	for _, s := range c.view.Schemes {
		present := c.Positions(s, func(n *Node) bool { return n.Present })
		for p, g := range c.groups {
			held, sound := p.held&present, p.sound&present
			if p.epoch != s.Epoch || sound == s.All() {
				continue
			}
			if !yield(Shortage{s, sound, present &^ held, held &^ sound, s.Code.CanLose(sound)}, g) {
				return
			}
		}
	}
}

// Shortages yields each kind of gap that there is, with its bytes on one node.
func (c *Catalog) Shortages(yield func(Shortage, int64) bool) {
	for short, g := range c.shortages {
		if !yield(short, g.bytes) {
			return
		}
	}
}

// Whole reports whether every node is known to hold all that it should.
func (c *Catalog) Whole() bool {
	for range c.shortages {
		return false
	}
	return !slices.ContainsFunc(c.all, func(n *Node) bool { return n.Present && !n.Listed })
}

// Gaps returns the chosen segments among those that are short of full protection.
func (c *Catalog) Gaps(chosen func(Shortage) bool) (gaps []Gap) {
	for short, g := range c.shortages {
		if !chosen(short) {
			continue
		}
		for _, r := range g.rows {
			gaps = append(gaps, Gap{r.Segment, short})
		}
	}
	return gaps
}

// ByUrgency puts the keys first, and then the gaps closest to loss. Among equals
// metadata goes first, since all files depend on it.
func ByUrgency(a, b Gap) int {
	return cmp.Or(format.KeysFirst(a.ID, b.ID), cmp.Compare(a.CanLose, b.CanLose), cmp.Compare(rank(a.ID), rank(b.ID)), a.ID.Compare(b.ID))
}

// Damage tells of one needed copy on a present node that may be wrong, or returns "".
func (c *Catalog) Damage(n *Node) string {
	for id, reason := range n.suspect {
		if s, needed := c.Get(id); needed && n.Holds(id, s.Length) {
			return fmt.Sprintf("%s: %s", id, reason)
		}
	}
	for id, err := range n.Unknown {
		if s, needed := c.Get(id); needed && !n.Holds(id, s.Length) {
			return fmt.Sprintf("%s cannot be examined: %s", id, err)
		}
	}
	return ""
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
	for id, size := range n.Metadata {
		if id.Kind == format.KindKeys && id.Epoch == s.Epoch && size > 0 {
			return true
		}
	}
	return n.presumes(s.KeySegment())
}
