package catalog

import (
	"maps"
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/format"
)

// wholeDisk goes by what the disk really has, since the index can give up its part.
func (c *Catalog) wholeDisk(n *Node) disk {
	absent := func(other *Node) bool { return other != n && !other.Present }
	return n.disk(slices.DeleteFunc(slices.Collect(maps.Values(c.Nodes)), absent), Allowance{})
}

// SpareRoom returns the bytes that a repair may still put on a node.
func (c *Catalog) SpareRoom(n *Node) int64 {
	d := c.wholeDisk(n)
	room := d.free - d.reserve()
	for _, other := range c.Nodes {
		if n.SharesDisk(other) {
			room -= other.Incoming
		}
	}
	return max(room, 0)
}

// Full reports whether a node's disk has no room even for a commit.
func (c *Catalog) Full(n *Node) bool {
	d := c.wholeDisk(n)
	return n.LeftOut || n.Refused == syscall.ENOSPC || d.free < d.reserve()/4
}

// TooFullFor reports whether a node refused the last write for lack of room, or has
// room for less than so many bytes of data.
func (c *Catalog) TooFullFor(n *Node, bytes int64) bool {
	d := n.disk(slices.Collect(maps.Values(c.Nodes)), c.Aside)
	return n.Refused == syscall.ENOSPC || payload(c.view.Newest().Geometry(format.KindData), d.free/d.sharing) < bytes
}

// Cramped reports whether some node can get what it lacks only once dead
// segments have gone from it.
func (c *Catalog) Cramped() bool {
	for id, n := range c.Nodes {
		var live int64
		for segment, size := range n.Files {
			if c.segments[segment] != nil {
				live += size
			}
		}
		if n.TakesWrites() && live < n.Stored && c.NeededOn(id)-live > c.SpareRoom(n) {
			return true
		}
	}
	return false
}
