package catalog

import (
	"maps"
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// unlimited stands for the size of a store that states none.
const unlimited = 1 << 48

// Space is counted in bytes of data, before coding.
type Space struct {
	Total int64
	Free  int64 // on the nodes that are written to
	// Usable is what would be free if every node were present and whole.
	Usable int64
	// Largest is at least as large as any segment.
	Largest int64
	// Disks says that the nodes state their sizes, and can take a file in steps.
	Disks bool
}

// A Capacity is a node's part of its disk, and how much of that it can fill.
type Capacity struct{ Total, Room int64 }

// An Allowance is room on one disk that the nodes must leave to others.
type Allowance struct {
	Device uint64
	Bytes  int64
}

// A disk is what one offers to the nodes on it. Its total is zero if it has no limit.
type disk struct{ total, free, sharing int64 }

// reserve is what a repair leaves free, so that removals can commit. It is under
// half of what writers leave, so a disk as large as the old one is always enough.
func (d disk) reserve() int64 {
	each := d.total / d.sharing
	return d.sharing * (min(each/128, 4<<20) + min(each/32, 256<<10))
}

// SharesDisk reports whether two nodes draw on the same free space.
func (n *Node) SharesDisk(other *Node) bool {
	return n == other || n.Probe.Info.Device != 0 && n.Probe.Info.Device == other.Probe.Info.Device
}

func (n *Node) disk(among []*Node, aside Allowance) disk {
	info := n.Probe.Info
	if info.Total == 0 {
		return disk{0, node.Unlimited, 1}
	}
	d := disk{total: info.Total, free: info.Free}
	if info.Device == aside.Device {
		d.total, d.free = max(d.total-aside.Bytes, 1), d.free-aside.Bytes
	}
	for _, other := range among {
		if n.SharesDisk(other) {
			d.sharing++
			d.free -= other.Unprobed()
		}
	}
	return disk{d.total, max(d.free, 0), max(d.sharing, 1)}
}

// payload returns the bytes of data that so many bytes on each node carry.
func payload(g format.Geometry, share int64) int64 {
	return share / int64(g.StripeShare()) * int64(g.StripePayload())
}

// Measure returns what the newest generation can hold, and brings Capacities up to
// date. Unless space is being freed, it lets nodes that have room again back in, and
// reports whether there were any.
func (c *Catalog) Measure(freeing bool) (space Space, readmitted bool) {
	s := c.view.Newest()
	var present []*Node
	for _, id := range s.Members {
		if n := c.Nodes[id]; n != nil && n.Present {
			present = append(present, n)
		}
	}
	total, free, usable := int64(unlimited), int64(unlimited), int64(unlimited)
	for _, n := range present {
		d := n.disk(present, c.Aside)
		if n.LeftOut && !freeing && n.Refused != syscall.ENOSPC && d.free >= d.reserve() {
			n.LeftOut, readmitted = false, true
		}
		if n.LeftOut {
			usable = 0
		} else if n.TakesWrites() && d.total > 0 {
			free = min(free, d.free/d.sharing)
		}
		c.noteCapacity(n, d, present)
	}
	for _, id := range s.Members {
		if capacity, known := c.Capacities[id]; known {
			total, usable = min(total, capacity.Total), min(usable, max(capacity.Room-c.NeededOn(id), 0))
		}
	}
	g := s.Geometry(format.KindData)
	return Space{payload(g, total), payload(g, free), payload(g, min(usable, free)), c.largest, total < unlimited}, readmitted
}

func (c *Catalog) noteCapacity(n *Node, d disk, present []*Node) {
	if d.total == 0 {
		delete(c.Capacities, n.ID)
		return
	}
	free := d.free // once its nodes have what they lack, and no more
	for _, other := range present {
		if n.SharesDisk(other) {
			free += other.Stored - c.NeededOn(other.ID)
		}
	}
	c.Capacities[n.ID] = Capacity{d.total / d.sharing, free/d.sharing + c.NeededOn(n.ID)}
}

// SpaceOn returns what some nodes would offer. It goes by the tightest disk, whose
// room is split among the nodes on it. The files of those in emptied count as free.
func SpaceOn(nodes []*Node, g format.Geometry, emptied []*Node) Space {
	total, free := int64(unlimited), int64(unlimited)
	for _, n := range nodes {
		d := n.disk(nodes, Allowance{})
		if d.total == 0 {
			continue
		}
		for _, other := range emptied {
			if n.SharesDisk(other) {
				d.free += other.Stored
			}
		}
		total, free = min(total, d.total/d.sharing), min(free, d.free/d.sharing)
	}
	return Space{Total: payload(g, total), Free: payload(g, free), Usable: payload(g, free)}
}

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
		live := n.Stored
		for _, size := range n.dead {
			live -= size
		}
		if n.TakesWrites() && live < n.Stored && c.NeededOn(id)-live > c.SpareRoom(n) {
			return true
		}
	}
	return false
}
