// Package catalog knows which segments the volume needs and which files each node
// has. From those it derives what lacks protection, how much space is left, and
// what may be deleted. It keeps these up as they change, so that no question costs
// more than its answer. It does no I/O and takes no lock.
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
	Nodes map[format.NodeID]*Node // the members that have a location; set by Seat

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

	view   *membership.View
	all    []*Node // by slot
	seats  []seating
	loaded bool

	rows     rows // the segments that are needed, or that some node has
	dead     rows // those that are not needed
	metadata rows // those that are not of file data
	lost     rows

	groups  map[pattern]*group
	needed  map[uint64]int64 // bytes on one node, by generation
	largest int64            // the data of the largest that there has been since the last count
}

// A row is all that is known of one segment.
type row struct {
	Segment
	needed bool
	place  int32  // in its group
	group  *group // nil unless it is needed, has bytes, and its generation is known
	files  []file // by slot
}

type rows map[format.SegmentID]*row

// New returns a catalog that knows no segments yet.
func New(view *membership.View) *Catalog {
	return &Catalog{
		view: view, Capacities: map[format.NodeID]Capacity{}, Origins: map[format.SegmentID]format.Origin{},
		rows: rows{}, dead: rows{}, metadata: rows{}, lost: rows{}, groups: map[pattern]*group{}, needed: map[uint64]int64{},
	}
}

// edit changes a segment's row, and all that follows from it.
func (c *Catalog) edit(id format.SegmentID, change func(*row)) {
	r := c.rows[id]
	if r == nil {
		r = &row{Segment: Segment{ID: id}, files: make([]file, len(c.all))}
	}
	c.ungroup(r)
	change(r)
	c.regroup(r)
	known := r.needed || slices.ContainsFunc(r.files, file.exists)
	c.rows.keep(r, known)
	c.dead.keep(r, known && !r.needed)
	c.metadata.keep(r, known && id.Kind != format.KindData)
	c.lost.keep(r, r.Lost)
}

func (set rows) keep(r *row, in bool) {
	if in {
		set[r.ID] = r
	} else {
		delete(set, r.ID)
	}
}

// Reset replaces all segments. A node that has not been listed is presumed to have them.
func (c *Catalog) Reset(lengths map[format.SegmentID]int64) {
	for id, r := range c.rows {
		if _, kept := lengths[id]; r.needed && !kept {
			c.edit(id, func(r *row) { r.Segment, r.needed = Segment{ID: id}, false })
		}
	}
	for id, length := range lengths {
		c.edit(id, func(r *row) {
			r.Segment, r.needed = Segment{ID: id, Length: length}, true
			for _, n := range c.all {
				if n.presumes(id) && !r.fileOn(n).exists() {
					r.put(n, file{size: sizeField(length)})
				}
			}
		})
	}
	c.dead = maps.Collect(maps.All(c.dead)) // a map never shrinks, and this one held every file
	c.loaded = true
}

// Loaded reports whether Reset has been called.
func (c *Catalog) Loaded() bool { return c.loaded }

// Get looks up a segment that is needed.
func (c *Catalog) Get(id format.SegmentID) (Segment, bool) {
	if r := c.rows[id]; r != nil && r.needed {
		return r.Segment, true
	}
	return Segment{}, false
}

// Set adds a segment or updates it. One that is closed and empty leaves the catalog.
func (c *Catalog) Set(s Segment) {
	needed := s.Length > 0 || s.Open
	c.edit(s.ID, func(r *row) { r.Segment, r.needed = s, needed })
	if !needed {
		delete(c.Origins, s.ID)
	}
}

// Needed returns the bytes that one node of a generation holds of it when it is whole.
func (c *Catalog) Needed(s *format.Scheme) int64 { return c.needed[s.Epoch] }

// NeededOn returns the bytes that a node holds when it is whole.
func (c *Catalog) NeededOn(id format.NodeID) (bytes int64) {
	for _, s := range c.view.Schemes {
		if s.Position(id) >= 0 {
			bytes += c.Needed(s)
		}
	}
	return bytes
}

// Segments yields them all, in no order.
func (c *Catalog) Segments() iter.Seq[Segment] { return c.rows.segments }

// Metadata yields the segments of keys, journals and checkpoints.
func (c *Catalog) Metadata() iter.Seq[Segment] { return c.metadata.segments }

// Lost yields the segments with stripes beyond repair.
func (c *Catalog) Lost() iter.Seq[Segment] { return c.lost.segments }

// LostCount counts them.
func (c *Catalog) LostCount() int { return len(c.lost) }

func (set rows) segments(yield func(Segment) bool) {
	for _, r := range set {
		if r.needed && !yield(r.Segment) {
			return
		}
	}
}

// Stored returns every segment that some present node has, in no order.
func (c *Catalog) Stored() []format.SegmentID { return c.stored(c.rows) }

// StoredMetadata is Stored without the segments of file data.
func (c *Catalog) StoredMetadata() []format.SegmentID { return c.stored(c.metadata) }

func (c *Catalog) stored(set rows) (ids []format.SegmentID) {
	for id, r := range set {
		if slices.ContainsFunc(c.all, func(n *Node) bool { return n.Present && r.fileOn(n).exists() }) {
			ids = append(ids, id)
		}
	}
	return ids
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
