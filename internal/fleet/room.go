package fleet

import (
	"fmt"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// ErrNoRoom reports a node that cannot take a repair and keep its reserve.
var ErrNoRoom = fmt.Errorf("its disk has no room for what it lacks: %w", syscall.ENOSPC)

// reserve is what a repair leaves free, so that removals can commit. It is under
// half of what writers leave, so a disk as large as the old one is always enough.
func (d disk) reserve() int64 {
	each := d.total / d.sharing
	return d.sharing * (min(each/128, 4<<20) + min(each/32, 256<<10))
}

// diskAt goes by what the disk really has, since the index can give up its part.
func (f *Fleet) diskAt(p *place) disk {
	var sharers []*place
	for _, q := range f.at {
		if q == p || q.link != nil {
			sharers = append(sharers, q)
		}
	}
	return allowance{}.diskOf(p, sharers)
}

// spareRoom returns the bytes that a repair may still put on a place.
func (f *Fleet) spareRoom(p *place) int64 {
	d := f.diskAt(p)
	room := d.free - d.reserve()
	for _, q := range f.at {
		if p.sharesDisk(q) {
			room -= q.incoming
		}
	}
	return room
}

// checkSize refuses a replacement disk that could not hold the node.
func (f *Fleet) checkSize(id format.NodeID, p *place) error {
	needs, has := f.neededOn(id), max(f.spareRoom(p), 0)+p.stored
	if needs <= has {
		p.tooSmall = ""
		return nil
	}
	p.tooSmall = fmt.Sprintf("its disk is too small: the node needs %s, and there is room for %s; use a larger disk, "+
		"or remove files and run lrcfs compact; then run lrcfs repair --node %d", humanize.IBytes(uint64(needs)), humanize.IBytes(uint64(has)), id)
	return fmt.Errorf("node %d at %q was not rebuilt, since %s", id, p.node.Location(), p.tooSmall)
}

// MakeRoom returns nil if the node can take a copy of a segment. If need be, it
// deletes the node's dead segments first.
func (l *Link) MakeRoom(id format.SegmentID, size int64) error {
	release, err := l.claimRoom(id, size)
	if err == nil {
		release()
	}
	return err
}

func (l *Link) claimRoom(id format.SegmentID, size int64) (release func(), err error) {
	f, p := l.fleet, l.place
	var growth int64
	claim := func() bool {
		f.mu.Lock()
		defer f.mu.Unlock()
		growth = max(size-p.files[id], 0)
		if growth > 0 && growth > f.spareRoom(p) {
			return false
		}
		p.incoming += growth
		return true
	}
	claimed := claim()
	if !claimed {
		// If this fails, the lack of room is the error.
		_, _, _ = f.sweep(true, p.sharesDisk)
		f.probe(p, false)
		claimed = claim()
	}
	if !claimed {
		return nil, fmt.Errorf("node %d: %w", l.ID, ErrNoRoom)
	}
	return func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		p.incoming -= growth
	}, nil
}

// Cramped reports whether some node can get what it lacks only once dead
// segments have gone from it.
func (f *Fleet) Cramped() bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for id, p := range f.at {
		var live int64
		for segment, size := range p.files {
			if f.catalog[segment] != nil {
				live += size
			}
		}
		if lacks := f.neededOn(id) - live; p.takesWrites() && live < p.stored && lacks > max(f.spareRoom(p), 0) {
			return true
		}
	}
	return false
}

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
	g := f.schemes[len(f.schemes)-1].Geometry(format.KindData)
	full := func(p *place) bool {
		d := f.aside.diskOf(p, f.places)
		return p.refusedAsFull() || payload(g, d.free/d.sharing) < bytes
	}
	links := f.present(func(p *place) bool { return p.ready() && full(p) })
	if !f.IsFreeing() || len(links) == 0 || f.quorum(func(p *place) bool { return p.ready() && !full(p) }) != nil {
		return false
	}
	for _, l := range links {
		f.log.Warn().Uint16("node", uint16(l.ID)).Msg("a node is full; removals go on without it, and it will catch up")
		l.place.leftOut, l.joined = true, 0
	}
	f.measure()
	f.changes.Add(1)
	return true
}

// readmit ends the leaving out of a node that has room again.
func (f *Fleet) readmit(p *place, d disk) {
	if p.leftOut && !f.IsFreeing() && !p.refusedAsFull() && d.free >= d.reserve() {
		p.leftOut = false
		f.changes.Add(1)
	}
}

// Repairable returns the positions that can be sent what they lack.
func (f *Fleet) Repairable(s *format.Scheme) lrc.Set {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.positions(s, func(p *place) bool { return p.takesWrites() && !f.fence.raised })
}
