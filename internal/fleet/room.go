package fleet

import (
	"fmt"
	"maps"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
)

// ErrNoRoom reports a node that cannot take a repair and keep its reserve.
var ErrNoRoom = fmt.Errorf("its disk has no room for what it lacks: %w", syscall.ENOSPC)

// Space returns what the newest generation can hold. It is cheap.
func (f *Fleet) Space() Space { return *f.space.Load() }

// SetAside leaves some bytes of a disk out of Space, if nodes are on it.
func (f *Fleet) SetAside(device uint64, bytes int64) {
	f.update(func() { f.catalog.Aside = catalog.Allowance{Device: device, Bytes: bytes} })
}

// Capacities returns those of the members, as they were last seen.
func (f *Fleet) Capacities() map[format.NodeID]Capacity {
	f.mu.RLock()
	defer f.mu.RUnlock()
	known := maps.Clone(f.catalog.Capacities)
	maps.DeleteFunc(known, func(id format.NodeID, _ Capacity) bool { return f.at[id] == nil })
	return known
}

// RecallCapacities takes what an earlier process saw of the nodes that are absent.
func (f *Fleet) RecallCapacities(earlier map[format.NodeID]Capacity) {
	f.update(func() { maps.Copy(f.catalog.Capacities, earlier) })
}

// MakeRoom returns nil if the node can take a copy of a segment. If need be, it
// deletes the node's dead segments first.
func (c *Connection) MakeRoom(id format.SegmentID, size int64) error {
	release, err := c.claimRoom(id, size)
	if err == nil {
		release()
	}
	return err
}

func (c *Connection) claimRoom(id format.SegmentID, size int64) (release func(), err error) {
	f, loc := c.loc.fleet, c.loc
	var growth int64
	claim := func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		growth = max(size-loc.Size(id), 0)
		if growth > f.catalog.SpareRoom(loc.Node) {
			return false
		}
		loc.Incoming += growth
		return true
	}
	if !claim() {
		// If this fails, the lack of room is the error.
		_, _, _ = f.sweep(true, loc.SharesDisk)
		f.probe(loc, false)
		if !claim() {
			return nil, fmt.Errorf("node %d: %w", c.ID, ErrNoRoom)
		}
	}
	return func() { f.update(func() { loc.Incoming -= growth }) }, nil
}

// Cramped is Catalog.Cramped.
func (f *Fleet) Cramped() bool { return read(f, f.catalog.Cramped) }

// Freeing says that the writes until done lead to free space. They may leave a
// full node out, or nothing could ever be removed from it.
func (f *Fleet) Freeing() (done func()) {
	f.freeing.Add(1)
	return func() { f.freeing.Add(-1) }
}

// IsFreeing reports whether such writes are under way.
func (f *Fleet) IsFreeing() bool { return f.freeing.Load() > 0 }

// LeaveOutFull has writes go on without the nodes that refused the last one for
// lack of room, or that have room for less than so many bytes of data. It reports
// false unless space is being freed, there are such nodes, and the rest are a quorum.
func (f *Fleet) LeaveOutFull(bytes int64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	full := f.present(func(n *catalog.Node) bool { return n.Ready() && f.catalog.TooFullFor(n, bytes) })
	others := func(n *catalog.Node) bool { return n.Ready() && !f.catalog.TooFullFor(n, bytes) }
	if !f.IsFreeing() || len(full) == 0 || f.quorum(others) != nil {
		return false
	}
	for _, c := range full {
		f.log.Warn().Uint16("node", uint16(c.ID)).Msg("a node is full; removals go on without it, and it will catch up")
		c.loc.LeftOut, c.loc.Joined = true, 0
	}
	f.measure()
	f.changes.Add(1)
	return true
}
