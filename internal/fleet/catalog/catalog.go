// Package catalog knows which segments the volume needs and which files each node
// has. From those it derives what lacks protection, how much space is left, and
// what may be deleted. It does no I/O and takes no lock.
package catalog

import (
	"iter"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// A Segment is one that the volume needs.
type Segment struct {
	ID     format.SegmentID
	Length int64 // durable bytes in each node's file
	Open   bool  // it may still grow
	Lost   bool  // part of it cannot be decoded, even with every node
}

// A Catalog is the segments that the volume needs, and the nodes that should have them.
type Catalog struct {
	Nodes map[format.NodeID]*Node // the members that have a location

	// Committed says that the segments are those of a commit of our own. Only then
	// is a file outside them known to be dead.
	Committed bool
	// LostBefore says that an earlier process found stripes beyond repair, and no
	// scrub has told since which they are.
	LostBefore bool
	Hiatuses   []format.Hiatus // what was written in them is another history's

	Origins map[format.SegmentID]format.Origin // of the segments that have one

	Capacities map[format.NodeID]Capacity // as last seen
	Aside      Allowance

	view     *membership.View
	segments map[format.SegmentID]*Segment // nil until Reset
	needed   map[uint64]int64              // their bytes on one node, by generation
	largest  int64                         // the data of the largest that there has been since Recount
}

// New returns a catalog that knows no segments yet.
func New(view *membership.View) *Catalog {
	return &Catalog{
		view: view, needed: map[uint64]int64{}, Capacities: map[format.NodeID]Capacity{},
		Origins: map[format.SegmentID]format.Origin{},
	}
}

// Reset replaces all segments.
func (c *Catalog) Reset(lengths map[format.SegmentID]int64) {
	c.segments = make(map[format.SegmentID]*Segment, len(lengths))
	for id, length := range lengths {
		c.segments[id] = &Segment{ID: id, Length: length}
	}
	c.Recount()
}

// Loaded reports whether Reset has been called.
func (c *Catalog) Loaded() bool { return c.segments != nil }

// Get returns nil for a segment that is not needed. The caller may change Lost.
func (c *Catalog) Get(id format.SegmentID) *Segment { return c.segments[id] }

// Set adds a segment or updates it. One that is closed and empty leaves the catalog.
func (c *Catalog) Set(s Segment) {
	if old := c.segments[s.ID]; old != nil {
		c.count(s.ID, -old.Length)
		delete(c.segments, s.ID)
	}
	if s.Length > 0 || s.Open {
		c.segments[s.ID] = &s
		c.count(s.ID, s.Length)
	} else {
		delete(c.Origins, s.ID)
	}
}

func (c *Catalog) count(id format.SegmentID, bytes int64) {
	if scheme := c.view.SchemeOf(id); scheme != nil {
		c.needed[scheme.Epoch] += bytes
		c.largest = max(c.largest, payload(scheme.Geometry(format.KindData), bytes))
	}
}

// Recount must be called when the generations have changed.
func (c *Catalog) Recount() {
	clear(c.needed)
	c.largest = 0
	for id, s := range c.segments {
		c.count(id, s.Length)
	}
}

// NeededOn returns the bytes that a node holds when it is whole.
func (c *Catalog) NeededOn(id format.NodeID) (bytes int64) {
	for _, s := range c.view.Schemes {
		if s.Position(id) >= 0 {
			bytes += c.needed[s.Epoch]
		}
	}
	return bytes
}

// Segments yields them all, in no order.
func (c *Catalog) Segments() iter.Seq[*Segment] { return maps.Values(c.segments) }

// Lost counts the segments with stripes beyond repair, and returns the newest.
func (c *Catalog) Lost() (count int, newest format.SegmentID) {
	for id, s := range c.segments {
		if s.Lost {
			count++
			newest = slices.MaxFunc([]format.SegmentID{id, newest}, format.SegmentID.Compare)
		}
	}
	return count, newest
}

// Stored returns every segment that some present node has, oldest first.
func (c *Catalog) Stored() []format.SegmentID {
	all := map[format.SegmentID]int64{}
	for _, n := range c.Nodes {
		if n.Present {
			maps.Copy(all, n.Files)
		}
	}
	return slices.SortedFunc(maps.Keys(all), format.SegmentID.Compare)
}

// Positions returns those of a generation's nodes that count.
func (c *Catalog) Positions(s *format.Scheme, counts func(*Node) bool) lrc.Set {
	return membership.Positions(s, c.byID(counts))
}

// Quorum is View.Quorum for a test on nodes.
func (c *Catalog) Quorum(counts func(*Node) bool) (ok bool, missing []format.NodeID) {
	return c.view.Quorum(c.byID(counts))
}

func (c *Catalog) byID(counts func(*Node) bool) func(format.NodeID) bool {
	return func(id format.NodeID) bool {
		n := c.Nodes[id]
		return n != nil && counts(n)
	}
}

// Joined reports whether a node may be written under the epoch in force.
func (c *Catalog) Joined(n *Node) bool { return n.TakesWrites() && n.Joined == c.view.Roster.Epoch }
