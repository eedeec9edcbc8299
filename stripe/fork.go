package stripe

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
)

// Rivals returns the last commit of each other history on the nodes, newest first.
// hiatuses are those that the head's history records, and known is the last commit
// that this host saw acknowledged. A history that was written under other keys has
// a header with only its segment set.
func (s *Store) Rivals(hiatuses []format.Hiatus, known format.Frame) []format.Header {
	b := s.collect(hiatuses)
	b.known = known
	return append(b.tips(), b.locked...)
}

// UnrecordedRivals is Rivals for a history that records no hiatus, as release 1
// wrote it. That cannot tell a rival from a commit that was tried twice, so it
// asks for more proof. base is the commit that the checkpoint holds.
func (s *Store) UnrecordedRivals(base, head format.Frame) []format.Header {
	b := s.collect([]format.Hiatus{{After: base, Epoch: head.Segment.Epoch}})
	b.wary = true
	return b.tips()
}

// branches are the commits that the head's history neither has nor gave up.
type branches struct {
	store   *Store
	commits []format.Header // oldest first
	locked  []format.Header // at most one
	known   format.Frame
	wary    bool

	withdrawn map[format.Frame]bool
	// followed has the commits that their own writer went on from, which it did
	// only once they were acknowledged.
	followed map[format.Frame]bool
}

func (s *Store) collect(hiatuses []format.Hiatus) *branches {
	b := &branches{store: s, withdrawn: map[format.Frame]bool{}, followed: map[format.Frame]bool{}}
	for _, id := range s.fleet.StoredOf(format.KindJournal) {
		b.search(id, hiatuses)
	}
	return b
}

func (b *branches) search(id format.SegmentID, hiatuses []format.Hiatus) {
	f := b.store.fleet
	sizes := f.Sizes(id)
	end := endOf(id, slices.Max(append(sizes, 0)))
	i := slices.IndexFunc(hiatuses, func(h format.Hiatus) bool { return h.Covers(end) })
	if i < 0 {
		return
	}
	ours, _ := f.Segment(id)
	from := ours.Length
	if after := hiatuses[i].After; after.Segment == id {
		from = max(from, int64(after.Offset))
	}
	var found scanned
	retired := f.SchemeOf(id) == nil
	if !retired {
		found = b.store.scan(id, uint32(from))
	}
	holders := len(slices.DeleteFunc(sizes, func(size int64) bool { return size <= from }))
	otherKeys := retired || len(found.forgers) > tolerated(f.Newest())
	if otherKeys && 2*holders > len(f.Newest().Members) {
		b.locked = []format.Header{{Frame: format.Frame{Segment: id}}}
	}
	for _, frame := range found.withdrawn {
		b.withdrawn[frame] = true
	}
	for _, c := range found.commits {
		b.commits = append(b.commits, c)
		if c.Previous.Segment.Epoch == c.Frame.Segment.Epoch {
			b.followed[c.Previous] = true
		}
	}
}

// tips returns, for each chain with an acknowledged commit, its last commit that
// the nodes can decode or that absent ones might.
func (b *branches) tips() (tips []format.Header) {
	byFrame, visited := map[format.Frame]format.Header{}, map[format.Frame]bool{}
	for _, c := range b.commits {
		byFrame[c.Frame] = c
	}
	for _, last := range slices.Backward(b.commits) {
		if visited[last.Frame] || visited[last.Previous] {
			continue
		}
		var chain []format.Header // newest first
		for c, ok := last, true; ok && !visited[c.Frame]; c, ok = byFrame[c.Previous] {
			visited[c.Frame] = true
			chain = append(chain, c)
		}
		if tip, ok := b.tip(chain); ok {
			tips = append(tips, tip)
		}
	}
	return tips
}

func (b *branches) tip(chain []format.Header) (tip format.Header, ok bool) {
	for _, c := range chain {
		if b.withdrawn[c.Frame] {
			continue
		}
		scheme := b.store.fleet.SchemeOf(c.Frame.Segment)
		whole, _, holding := b.store.examine(scheme, c)
		absent := c.Members &^ b.store.fleet.Connections(scheme).Alive()
		if !whole && !scheme.Code.CanDecode(holding|absent) {
			continue
		}
		onAllMembers, proven := c.Members&^holding == 0, b.followed[c.Frame] || c.Frame == b.known
		acknowledged := proven || onAllMembers
		if b.wary {
			acknowledged = proven && onAllMembers
		}
		if !tip.IsCommit() && (whole || acknowledged) {
			tip = c
		}
		if acknowledged {
			return tip, true
		}
	}
	return format.Header{}, false
}
