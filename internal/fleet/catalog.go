package fleet

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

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

// Keep sets the segments that the newest commit needs.
func (f *Fleet) Keep(lengths map[format.SegmentID]int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.catalog = make(map[format.SegmentID]*Segment, len(lengths))
	for id, length := range lengths {
		f.catalog[id] = &Segment{ID: id, Length: length}
	}
	f.countNeeded()
	f.measure()
	f.changes.Add(1)
}

// Guess stands in for Keep when the volume cannot be opened: it takes what the
// group of one node holds enough of to rebuild that node. It reports whether
// that is sure to be all that the node was ever sent.
func (f *Fleet) Guess(target format.NodeID) (complete bool, err error) {
	lengths, stored := map[format.SegmentID]int64{}, f.Stored()
	complete = true
	for _, s := range f.Schemes() {
		position := s.Position(target)
		if position < 0 {
			continue
		}
		links, group := f.Links(s), s.Code.GroupNodes(s.Code.Group(position))
		helpers, need := (group & links.Alive()).Without(position), group.Len()-s.Layout.GroupParity
		if helpers.Len() < need {
			return false, fmt.Errorf("node %d needs %d more nodes of its group, and has %d: %s",
				target, need, helpers.Len(), f.Describe(s.IDs((group &^ helpers).Without(position))))
		}
		whole, _ := f.Witnesses(s, 0)
		complete = complete && !s.Code.Quorum(s.All()&^(helpers&whole))
		for _, id := range stored {
			if f.SchemeOf(id) != s {
				continue
			}
			var sizes []int64
			for _, i := range helpers.Nodes() {
				sizes = append(sizes, links[i].Size(id))
				complete = complete && !links[i].Unknown(id)
			}
			slices.Sort(sizes)
			if size := sizes[len(sizes)-need]; size > 0 && size <= format.MaxSegmentSize {
				lengths[id] = size
			}
			complete = complete && lengths[id] == sizes[len(sizes)-1]
		}
	}
	f.Keep(lengths)
	return complete, nil
}

// Stored returns every segment that some present node has, oldest first.
func (f *Fleet) Stored() []format.SegmentID {
	f.mu.RLock()
	defer f.mu.RUnlock()
	all := map[format.SegmentID]int64{}
	for _, p := range f.places {
		if p.link != nil {
			maps.Copy(all, p.files)
		}
	}
	return slices.SortedFunc(maps.Keys(all), format.SegmentID.Compare)
}

// Note adds a segment to the catalog or updates it. One that is closed while
// empty leaves it.
func (f *Fleet) Note(s Segment) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.forget(s.ID)
	if s.Length > 0 || s.Open {
		f.catalog[s.ID] = &s
		f.need(&s, +1)
	}
	f.measure()
}

func (f *Fleet) forget(id format.SegmentID) {
	if s := f.catalog[id]; s != nil {
		f.need(s, -1)
		delete(f.catalog, id)
	}
}

// need adds a segment to the needed bytes, or with sign -1 takes it out.
func (f *Fleet) need(s *Segment, sign int64) {
	if scheme := f.schemeOf(s.ID); scheme != nil {
		f.needed[scheme.Epoch] += sign * s.Length
	}
}

func (f *Fleet) countNeeded() {
	clear(f.needed)
	for _, s := range f.catalog {
		f.need(s, +1)
	}
}

// neededOn returns the bytes that a node holds when it is whole.
func (f *Fleet) neededOn(id format.NodeID) (bytes int64) {
	for _, s := range f.schemes {
		if s.Position(id) >= 0 {
			bytes += f.needed[s.Epoch]
		}
	}
	return bytes
}

// Sizes returns the length of each present node's copy of a segment.
func (f *Fleet) Sizes(id format.SegmentID) (sizes []int64) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, p := range f.places {
		if size, ok := p.files[id]; ok && p.link != nil {
			sizes = append(sizes, size)
		}
	}
	return sizes
}

// SetLost records whether part of a segment is beyond repair.
func (f *Fleet) SetLost(id format.SegmentID, lost bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if s := f.catalog[id]; s != nil {
		s.Lost = lost
	}
}

// Segments returns the catalog, oldest first.
func (f *Fleet) Segments() []Segment {
	f.mu.RLock()
	defer f.mu.RUnlock()
	all := make([]Segment, 0, len(f.catalog))
	for _, s := range f.catalog {
		all = append(all, *s)
	}
	slices.SortFunc(all, func(a, b Segment) int { return a.ID.Compare(b.ID) })
	return all
}

// Segment looks a segment up in the catalog.
func (f *Fleet) Segment(id format.SegmentID) (Segment, bool) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if s := f.catalog[id]; s != nil {
		return *s, true
	}
	return Segment{}, false
}

// Holders returns a generation's links, the positions that hold a segment up
// to length, and those of them that are under no suspicion.
func (f *Fleet) Holders(s *format.Scheme, id format.SegmentID, length int64) (links Links, held, sound lrc.Set) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	links = f.links(s)
	for i, l := range links {
		if l != nil && l.place.holds(id, length) {
			if held = held.With(i); l.place.suspect[id] == "" {
				sound = sound.With(i)
			}
		}
	}
	return links, held, sound
}

// A Gap is a segment that not every node holds.
type Gap struct {
	Segment
	Scheme  *format.Scheme
	Sound   lrc.Set // positions that hold it
	Lacking lrc.Set // present, and without a whole copy
	Suspect lrc.Set // present, with a copy that may be wrong
}

// Gaps returns the segments that are short of full protection, those closest
// to loss first.
func (f *Fleet) Gaps() []Gap {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.gaps()
}

func (f *Fleet) gaps() []Gap {
	var gaps []Gap
	for id, segment := range f.catalog {
		s := f.schemeOf(id)
		if s == nil || segment.Length == 0 {
			continue
		}
		sound := f.positions(s, func(p *place) bool { return p.holdsSound(id, segment.Length) })
		if sound == s.All() {
			continue
		}
		held := f.positions(s, func(p *place) bool { return p.holds(id, segment.Length) })
		gaps = append(gaps, Gap{*segment, s, sound, f.links(s).Alive() &^ held, held &^ sound})
	}
	margin := map[format.SegmentID]int{}
	for _, g := range gaps {
		margin[g.ID] = g.Scheme.Code.CanLose(g.Sound)
	}
	slices.SortFunc(gaps, func(a, b Gap) int {
		// Among equals metadata goes first, since all files depend on it.
		return cmp.Or(cmp.Compare(margin[a.ID], margin[b.ID]), cmp.Compare(urgency(a.ID), urgency(b.ID)), a.ID.Compare(b.ID))
	})
	return gaps
}

func urgency(id format.SegmentID) int {
	if id.Kind == format.KindData {
		return 1
	}
	return 0
}
