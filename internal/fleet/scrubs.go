package fleet

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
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
func (s *state) stamp(c *Connection) int64 {
	stamp := c.scrubbed
	if len(c.unchecked) > 0 {
		stamp = 0
	}
	if s.catalog.LostCount() > 0 || s.catalog.LostBefore {
		return -max(stamp, 1)
	}
	return stamp
}

// recallStamp undoes stamp for a new connection.
func (s *state) recallStamp(c *Connection, stamp int64) {
	if stamp < 0 {
		s.catalog.LostBefore = s.catalog.LostBefore || !s.lossesKnown
		stamp = -stamp
	}
	c.scrubbed = min(stamp, maxStamp)
	if stamp < minStamp {
		c.scrubbed = 0
	}
}

// checks tell which of a node's copies are unchecked. Its identity tells only that some are.
type checks struct {
	identity  *format.Identity
	scrubbed  int64
	unchecked map[format.SegmentID]bool
}

// recallChecks keeps a link that drops after a small repair from costing a download of
// the whole node. Its lease has kept others from repairing it meanwhile.
func (loc *location) recallChecks() {
	if c := loc.conn; loc.node.Remote() && c.scrubbed == 0 && sameIdentity(loc.checks.identity, loc.Probe.Identity) {
		c.scrubbed = loc.checks.scrubbed
		maps.Copy(c.unchecked, loc.checks.unchecked)
	}
}

// LostBefore reports whether an earlier process found stripes beyond repair, and
// no scrub has looked for them since.
func (f *Fleet) LostBefore() bool { return read(f, func() bool { return f.catalog.LostBefore }) }

// StoreStamps brings up to date what the nodes' identities say of scrubs.
func (f *Fleet) StoreStamps() error {
	return f.storeStamps(func(c *Connection) bool { return c.loc.Settled() })
}

func (f *Fleet) storeStamps(chosen func(*Connection) bool) error {
	outdated := func(c *Connection) bool { return chosen(c) && c.loc.Probe.Identity.Scrubbed != f.stamp(c) }
	return f.editIdentities(outdated, func(*format.Identity) {})
}

// MarkUnchecked records that the node is about to get a copy of a segment which
// has not been checked against the tags. The first call also marks the node's
// tail: it fell behind, so its last writes may be torn at their full length.
func (c *Connection) MarkUnchecked(id format.SegmentID) error {
	var first bool
	c.NoteGap()
	c.update(func(*location) {
		first = len(c.unchecked) == 0
		for _, id := range append(c.tail, id) {
			c.unchecked[id] = true
		}
		c.tail = nil
	})
	if !first {
		return nil
	}
	return c.loc.fleet.storeStamps(func(other *Connection) bool { return other == c })
}

// Unchecked reports whether the node's copy of a segment may be the work of a
// repair that no scrub has followed.
func (c *Connection) Unchecked(id format.SegmentID) bool {
	return read(c.loc.fleet, func() bool { return c.scrubbed == 0 || c.unchecked[id] })
}

// Unchecked returns the segments that have been marked so on a present node.
func (f *Fleet) Unchecked() []format.SegmentID {
	f.mu.RLock()
	defer f.mu.RUnlock()
	all := map[format.SegmentID]bool{}
	for _, c := range f.present(every) {
		maps.Copy(all, c.unchecked)
	}
	return slices.SortedFunc(maps.Keys(all), format.SegmentID.Compare)
}

// MarkChecked records that a scrub has been through a segment, on those of the connections
// that have lasted.
func (f *Fleet) MarkChecked(conns Connections, id format.SegmentID) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range conns {
		if c.Alive() {
			delete(c.unchecked, id)
		}
	}
}

// MarkScrubbed records when a scrub of everything on the given connections began.
// certain says that it told of every segment whether it is lost.
func (f *Fleet) MarkScrubbed(conns Connections, at time.Time, certain bool) {
	now := time.Now()
	stamp := stampAt(now.Add(-now.Sub(at))) // by the date as it is now, which may have been set since
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range conns {
		if c != nil {
			c.scrubbed = stamp
		}
	}
	if certain {
		f.catalog.LostBefore, f.lossesKnown = false, true
	}
}

// Stamped reports whether all of the node's copies have been checked at some time.
func (c *Connection) Stamped() bool {
	return read(c.loc.fleet, func() bool { return c.scrubbed != 0 && len(c.unchecked) == 0 })
}

// NeverScrubbed reports whether the node is present, and no scrub has vouched for it as it is.
func (c *Connection) NeverScrubbed() bool {
	return c.Alive() && read(c.loc.fleet, func() bool { return c.scrubbed == 0 })
}

// ScrubbedAfter reports whether the node's last scrub began later than a time.
func (c *Connection) ScrubbedAfter(t time.Time) bool {
	return read(c.loc.fleet, func() bool { return c.scrubbed > stampAt(t) })
}

// Incarnation rises each time that the node is made anew.
func (c *Connection) Incarnation() uint32 {
	return read(c.loc.fleet, func() uint32 { return c.loc.fleet.view.Peers[c.ID].Incarnation })
}

// LastScrubbed returns the oldest scrub among the whole nodes that are present,
// which is zero if one has been rebuilt since.
func (f *Fleet) LastScrubbed() (oldest time.Time, ok bool) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	at := int64(math.MaxInt64)
	for _, c := range f.present(func(n *catalog.Node) bool { return f.since(n) == 0 }) {
		at, ok = min(at, c.scrubbed), true
	}
	if !ok || at == 0 {
		return time.Time{}, ok
	}
	return time.Unix(at, 0), true
}
