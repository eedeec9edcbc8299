package fleet

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
)

// The stamps that stand for a time. Lower ones have meanings of their own, and
// higher ones are in years that JSON cannot carry.
const (
	minStamp = 2
	maxStamp = 253_370_764_800 // the start of 9999
)

// stampAt returns the stamp of a scrub at a given time, however wrong that is.
func stampAt(t time.Time) int64 { return min(max(t.Unix(), minStamp), maxStamp) }

// stamp returns what the node's identity should say of its last scrub. It is
// zero while the node has unchecked segments, so that a later process scrubs
// it, and negative while stripes are lost, so that a later process knows.
func (l *Link) stamp() int64 {
	stamp := l.scrubbed
	if len(l.unchecked) > 0 {
		stamp = 0
	}
	if l.fleet.lostBefore || l.fleet.lostSegments() > 0 {
		return -max(stamp, 1)
	}
	return stamp
}

// recallStamp undoes stamp for a new link.
func (l *Link) recallStamp(stamp int64) {
	if stamp < 0 {
		l.fleet.lostBefore = l.fleet.lostBefore || !l.fleet.lossesKnown
		stamp = -stamp
	}
	l.scrubbed = min(stamp, maxStamp)
	if stamp < minStamp {
		l.scrubbed = 0
	}
}

func (f *Fleet) lostSegments() (n int) {
	for _, s := range f.catalog {
		if s.Lost {
			n++
		}
	}
	return n
}

// LostBefore reports whether an earlier process found stripes beyond repair, and
// no scrub has looked for them since.
func (f *Fleet) LostBefore() bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.lostBefore
}

// StoreStamps brings up to date what the nodes' identities say of scrubs.
func (f *Fleet) StoreStamps() error {
	return f.edit(func(p *place) bool {
		return p.settled() && p.seen.identity.Scrubbed != p.link.stamp()
	}, func(*format.Identity) {})
}

// tail returns the place's newest segment of each kind that is appended to.
func (p *place) tail() []format.SegmentID {
	newest := map[format.Kind]format.SegmentID{}
	for id := range p.files {
		if id.Kind != format.KindKeys && id.Compare(newest[id.Kind]) > 0 {
			newest[id.Kind] = id
		}
	}
	return slices.Collect(maps.Values(newest))
}

// MarkUnchecked records that the node is about to get a copy of a segment which
// has not been checked against the tags. The first call also marks the node's
// tail: it fell behind, so its last writes may be torn at their full length.
func (l *Link) MarkUnchecked(id format.SegmentID) error {
	var first bool
	l.update(func(*place) {
		first = len(l.unchecked) == 0
		for _, id := range append(l.tail, id) {
			l.unchecked[id] = true
		}
		l.tail = nil
	})
	if !first {
		return nil
	}
	return l.fleet.edit(func(p *place) bool {
		return p.link == l && p.seen.identity.Scrubbed != l.stamp()
	}, func(*format.Identity) {})
}

// Unchecked reports whether the node's copy of a segment may be the work of a
// repair that no scrub has followed.
func (l *Link) Unchecked(id format.SegmentID) bool {
	l.fleet.mu.RLock()
	defer l.fleet.mu.RUnlock()
	return l.scrubbed == 0 || l.unchecked[id]
}

// Unchecked returns the segments that have been marked so on a present node.
func (f *Fleet) Unchecked() []format.SegmentID {
	f.mu.RLock()
	defer f.mu.RUnlock()
	all := map[format.SegmentID]bool{}
	for _, l := range f.present(func(*place) bool { return true }) {
		maps.Copy(all, l.unchecked)
	}
	return slices.SortedFunc(maps.Keys(all), format.SegmentID.Compare)
}

// MarkChecked records that a scrub has been through a segment.
func (f *Fleet) MarkChecked(id format.SegmentID) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, l := range f.present(func(*place) bool { return true }) {
		delete(l.unchecked, id)
	}
}

// MarkScrubbed records when a scrub of everything on the given links began.
// certain says that it told of every segment whether it is lost.
func (f *Fleet) MarkScrubbed(links Links, at time.Time, certain bool) {
	now := time.Now()
	stamp := stampAt(now.Add(-now.Sub(at))) // by the date as it is now, which may have been set since
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, l := range links {
		if l != nil {
			l.scrubbed = stamp
		}
	}
	if certain {
		f.lostBefore, f.lossesKnown = false, true
	}
}

// LastScrubbed returns the oldest scrub among the whole nodes that are present,
// which is zero if one has been rebuilt since.
func (f *Fleet) LastScrubbed() (oldest time.Time, ok bool) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	at := int64(math.MaxInt64)
	for _, l := range f.present(func(p *place) bool { return f.since(p) == 0 }) {
		at, ok = min(at, l.scrubbed), true
	}
	if !ok || at == 0 {
		return time.Time{}, ok
	}
	return time.Unix(at, 0), true
}
