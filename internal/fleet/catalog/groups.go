package catalog

import (
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// A pattern says which positions of a generation hold a segment, present or not. Even
// a large volume in a bad way has few patterns, so segments are counted by them.
type pattern struct {
	epoch       uint64
	held, sound lrc.Set
}

// A group is the segments that have one pattern.
type group struct {
	pattern
	rows  []*row
	bytes int64
}

// A seating is a generation's nodes by position, nil where one has no location.
type seating struct {
	epoch uint64
	nodes []*Node
}

// Seat says where the members are. Call it too when the generations have changed.
func (c *Catalog) Seat(nodes map[format.NodeID]*Node) {
	var seats []seating
	for _, s := range c.view.Schemes {
		seated := make([]*Node, len(s.Members))
		for i, id := range s.Members {
			seated[i] = nodes[id]
		}
		seats = append(seats, seating{s.Epoch, seated})
	}
	same := slices.EqualFunc(seats, c.seats, func(a, b seating) bool { return a.epoch == b.epoch && slices.Equal(a.nodes, b.nodes) })
	c.Nodes, c.seats = nodes, seats
	if !same {
		c.countGroups()
	}
}

func (c *Catalog) countGroups() {
	c.groups, c.needed, c.largest = map[pattern]*group{}, map[uint64]int64{}, 0
	for _, r := range c.rows {
		r.group = nil
		c.regroup(r)
	}
}

// Recount works out all the totals afresh, and reports whether they were right.
func (c *Catalog) Recount() (right bool) {
	before := c.groups
	c.countGroups()
	right = maps.EqualFunc(before, c.groups, func(a, b *group) bool { return a.bytes == b.bytes && len(a.rows) == len(b.rows) })
	stored := make([]int64, len(c.all))
	for _, r := range c.rows {
		for slot, f := range r.files {
			stored[slot] += f.length()
		}
	}
	for slot, n := range c.all {
		right = right && n.Stored == stored[slot]
		n.Stored = stored[slot]
	}
	return right
}

func (c *Catalog) regroup(r *row) {
	s := c.view.SchemeOf(r.ID)
	if !r.needed || r.Length == 0 || s == nil {
		return
	}
	p := pattern{epoch: s.Epoch}
	for i, n := range c.seated(s) {
		if n == nil || r.fileOn(n).length() < r.Length {
			continue
		}
		p.held = p.held.With(i)
		if n.suspect[r.ID] == "" {
			p.sound = p.sound.With(i)
		}
	}
	g := c.groups[p]
	if g == nil {
		g = &group{pattern: p}
		c.groups[p] = g
	}
	r.group, r.place = g, int32(len(g.rows))
	g.rows, g.bytes = append(g.rows, r), g.bytes+r.Length
	c.needed[s.Epoch] += r.Length
	c.largest = max(c.largest, payload(s.Geometry(format.KindData), r.Length))
}

func (c *Catalog) seated(s *format.Scheme) []*Node {
	for _, seats := range c.seats {
		if seats.epoch == s.Epoch {
			return seats.nodes
		}
	}
	return nil
}

func (c *Catalog) ungroup(r *row) {
	g := r.group
	if g == nil {
		return
	}
	last := len(g.rows) - 1
	g.rows[r.place] = g.rows[last]
	g.rows[last].place, g.rows[last] = r.place, nil
	g.rows, g.bytes, r.group = g.rows[:last], g.bytes-r.Length, nil
	c.needed[g.epoch] -= r.Length
	if last == 0 {
		delete(c.groups, g.pattern)
	}
}
