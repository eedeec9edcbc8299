package fleet

import (
	"iter"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// The catalog's types, for callers that need no more of it.
type (
	Segment  catalog.Segment // not an alias, since a public signature names this type
	Gap      = catalog.Gap
	Space    = catalog.Space
	Capacity = catalog.Capacity
)

// Keep sets the segments that the newest commit needs.
func (f *Fleet) Keep(lengths map[format.SegmentID]int64) {
	f.update(func() { f.catalog.Reset(lengths) })
	f.changes.Add(1)
}

// Note adds a segment to the catalog or updates it. One that is closed while
// empty leaves it.
func (f *Fleet) Note(s Segment) { f.update(func() { f.catalog.Set(catalog.Segment(s)) }) }

// Drop takes segments out of the catalog, once the commit that no longer needs
// them is durable. Their files stay until Sweep.
func (f *Fleet) Drop(ids []format.SegmentID) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, id := range ids {
		f.catalog.Set(catalog.Segment{ID: id})
	}
	f.measure()
	f.changes.Add(1)
}

// SetOrigin records how a segment was made, until the segment is dropped.
func (f *Fleet) SetOrigin(id format.SegmentID, o format.Origin) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if o != (format.Origin{}) {
		f.catalog.Origins[id] = o
	}
}

// Origin returns what SetOrigin was told, or zero.
func (f *Fleet) Origin(id format.SegmentID) format.Origin {
	return read(f, func() format.Origin { return f.catalog.Origins[id] })
}

// SetLost records whether part of a segment is beyond repair.
func (f *Fleet) SetLost(id format.SegmentID, lost bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if s, needed := f.catalog.Get(id); needed {
		s.Lost = lost
		f.catalog.Set(s)
	}
}

// Segments returns the whole catalog, oldest first.
func (f *Fleet) Segments() []Segment { return f.sorted(f.catalog.Segments) }

// Metadata is Segments without those of file data. It is cheap.
func (f *Fleet) Metadata() []Segment { return f.sorted(f.catalog.Metadata) }

// Lost returns the segments with stripes beyond repair.
func (f *Fleet) Lost() []Segment { return f.sorted(f.catalog.Lost) }

func (f *Fleet) sorted(segments func() iter.Seq[catalog.Segment]) (all []Segment) {
	f.mu.RLock()
	for s := range segments() {
		all = append(all, Segment(s))
	}
	f.mu.RUnlock()
	slices.SortFunc(all, func(a, b Segment) int { return a.ID.Compare(b.ID) })
	return all
}

// Segment looks a segment up in the catalog.
func (f *Fleet) Segment(id format.SegmentID) (Segment, bool) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	s, needed := f.catalog.Get(id)
	return Segment(s), needed
}

// Stored returns every segment that some present node has, oldest first.
func (f *Fleet) Stored() []format.SegmentID { return oldestFirst(read(f, f.catalog.Stored)) }

// LastEpoch returns the latest that a present node is known to have a segment of.
func (f *Fleet) LastEpoch() (epoch uint64) {
	for _, id := range read(f, f.catalog.Stored) {
		epoch = max(epoch, id.Epoch)
	}
	return epoch
}

// StoredOf is Stored for keys, journals or checkpoints. It is cheap.
func (f *Fleet) StoredOf(kind format.Kind) []format.SegmentID {
	return oldestFirst(slices.DeleteFunc(read(f, f.catalog.StoredMetadata), func(id format.SegmentID) bool { return id.Kind != kind }))
}

func oldestFirst(ids []format.SegmentID) []format.SegmentID {
	slices.SortFunc(ids, format.SegmentID.Compare)
	return ids
}

// Needed returns the bytes that one node of a generation holds of it when it is whole.
func (f *Fleet) Needed(s *format.Scheme) int64 {
	return read(f, func() int64 { return f.catalog.Needed(s) })
}

// Recount holds the totals, which are kept as they change, against a full count.
func (f *Fleet) Recount() {
	f.update(func() {
		if !f.catalog.Recount() {
			f.log.Error().Msg("the totals of the nodes' files were wrong, and have been corrected; please report this")
			f.changes.Add(1)
		}
	})
}

// Sizes returns the length of each present node's copy of a segment.
func (f *Fleet) Sizes(id format.SegmentID) (sizes []int64) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, loc := range f.locations {
		if loc.Holds(id, 0) {
			sizes = append(sizes, loc.Size(id))
		}
	}
	return sizes
}

// Holders returns a generation's connections, the positions that hold a segment up
// to length, and those of them that are under no suspicion.
func (f *Fleet) Holders(s *format.Scheme, id format.SegmentID, length int64) (conns Connections, held, sound lrc.Set) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	held, sound = f.catalog.Holders(s, id, length)
	return f.connections(s), held, sound
}

// Gaps returns the segments that are short of full protection, those closest
// to loss first.
func (f *Fleet) Gaps() []Gap { return f.gaps(func(catalog.Shortage) bool { return true }) }

// Mendable is Gaps without the segments that only absent nodes lack.
func (f *Fleet) Mendable() []Gap {
	return f.gaps(func(s catalog.Shortage) bool { return s.Lacking|s.Suspect != 0 })
}

func (f *Fleet) gaps(chosen func(catalog.Shortage) bool) []Gap {
	gaps := read(f, func() []Gap { return f.catalog.Gaps(chosen) })
	slices.SortFunc(gaps, catalog.ByUrgency)
	return gaps
}
