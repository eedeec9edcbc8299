package fleet

import (
	"maps"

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
}

// A Capacity is a node's part of its disk, and how much of that it can fill.
type Capacity struct{ Total, Room int64 }

// An allowance is room on one disk that the nodes must leave to others.
type allowance struct {
	device uint64
	bytes  int64
}

// Space returns what the newest generation can hold. It is cheap.
func (f *Fleet) Space() Space { return *f.space.Load() }

// SetAside leaves some bytes of a disk out of Space, if nodes are on it.
func (f *Fleet) SetAside(device uint64, bytes int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.aside = allowance{device, bytes}
	f.measure()
}

// Capacities returns those of the members, as they were last seen.
func (f *Fleet) Capacities() map[format.NodeID]Capacity {
	f.mu.RLock()
	defer f.mu.RUnlock()
	known := maps.Clone(f.capacity)
	maps.DeleteFunc(known, func(id format.NodeID, _ Capacity) bool { return f.at[id] == nil })
	return known
}

// RecallCapacities takes what an earlier process saw of the nodes that are absent.
func (f *Fleet) RecallCapacities(earlier map[format.NodeID]Capacity) {
	f.mu.Lock()
	defer f.mu.Unlock()
	maps.Copy(f.capacity, earlier)
	f.measure()
}

func (f *Fleet) measure() {
	if len(f.schemes) == 0 {
		return
	}
	s := f.schemes[len(f.schemes)-1]
	var present []*place
	for _, id := range s.Members {
		if p := f.at[id]; p != nil && p.link != nil {
			present = append(present, p)
		}
	}
	total, free, usable := int64(unlimited), int64(unlimited), int64(unlimited)
	for _, p := range present {
		d := f.aside.diskOf(p, present)
		f.readmit(p, d)
		if d.total == 0 {
			delete(f.capacity, p.link.ID)
			continue
		}
		if p.takesWrites() && !p.leftOut {
			free = min(free, d.free/d.sharing)
		}
		whole := d.free // once its nodes have what they lack, and no more
		for _, q := range present {
			if p.sharesDisk(q) {
				whole += q.stored - f.neededOn(q.link.ID)
			}
		}
		f.capacity[p.link.ID] = Capacity{d.total / d.sharing, whole/d.sharing + f.neededOn(p.link.ID)}
	}
	for _, id := range s.Members {
		if c, known := f.capacity[id]; known {
			total, usable = min(total, c.Total), min(usable, max(c.Room-f.neededOn(id), 0))
		}
		if p := f.at[id]; p != nil && p.link != nil && p.leftOut {
			usable = 0
		}
	}
	g := s.Geometry(format.KindData)
	f.space.Store(&Space{payload(g, total), payload(g, free), payload(g, min(usable, free))})
}

// payload returns the bytes of data that so many bytes on each node carry.
func payload(g format.Geometry, share int64) int64 {
	return share / int64(g.StripeShare()) * int64(g.StripePayload())
}

// A disk is what one offers to the nodes on it. Its total is zero if it has no limit.
type disk struct{ total, free, sharing int64 }

func (a allowance) diskOf(p *place, places []*place) disk {
	info := p.seen.info
	if info.Total == 0 {
		return disk{0, node.Unlimited, 1}
	}
	d := disk{total: info.Total, free: info.Free}
	if info.Device == a.device {
		d.total, d.free = max(d.total-a.bytes, 1), d.free-a.bytes
	}
	for _, q := range places {
		if p.sharesDisk(q) {
			d.sharing++
			d.free -= q.traffic.written.Load() - q.seen.written
		}
	}
	d.free, d.sharing = max(d.free, 0), max(d.sharing, 1)
	return d
}

// spaceOn goes by the tightest disk, whose room is split among the nodes on it.
// The files of the places in emptied count as free.
func spaceOn(places []*place, g format.Geometry, emptied []*place) Space {
	total, free := int64(unlimited), int64(unlimited)
	for _, p := range places {
		d := allowance{}.diskOf(p, places)
		if d.total == 0 {
			continue
		}
		for _, q := range emptied {
			if p.sharesDisk(q) {
				d.free += q.stored
			}
		}
		total, free = min(total, d.total/d.sharing), min(free, d.free/d.sharing)
	}
	return Space{payload(g, total), payload(g, free), payload(g, free)}
}

func (p *place) sharesDisk(q *place) bool {
	return p == q || p.seen.info.Device != 0 && p.seen.info.Device == q.seen.info.Device
}
