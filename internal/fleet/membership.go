package fleet

import (
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// Elect is View.Elect.
func (f *Fleet) Elect() (*format.Scheme, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	defer f.assign()
	return f.view.Elect()
}

// Trust is View.Trust.
func (f *Fleet) Trust(genuine func(format.Roster) bool) (disputed []format.NodeID, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if disputed, err = f.view.Trust(genuine); err == nil {
		f.assign()
	}
	return disputed, err
}

// Rosters is View.Rosters.
func (f *Fleet) Rosters() []format.Roster { return read(f, f.view.Rosters) }

// Prefer puts one of Rosters in force, in memory.
func (f *Fleet) Prefer(r format.Roster) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.enact(r)
}

// NextEpoch returns an epoch higher than any seen.
func (f *Fleet) NextEpoch() uint64 {
	return read(f, func() uint64 { return f.view.NextEpoch(time.Now()) })
}

// Volume returns the volume's ID.
func (f *Fleet) Volume() format.VolumeID {
	return read(f, func() format.VolumeID { return f.view.Volume })
}

// Roster returns the roster in force.
func (f *Fleet) Roster() format.Roster { return read(f, func() format.Roster { return f.view.Roster }) }

// Schemes returns the volume's generations, oldest first.
func (f *Fleet) Schemes() []*format.Scheme {
	return read(f, func() []*format.Scheme { return f.view.Schemes })
}

// Newest returns the generation that takes new writes.
func (f *Fleet) Newest() *format.Scheme { return read(f, f.view.Newest) }

// SchemeOf returns a segment's generation, or nil if that has been retired.
func (f *Fleet) SchemeOf(id format.SegmentID) *format.Scheme {
	return read(f, func() *format.Scheme { return f.view.SchemeOf(id) })
}

// Connections returns a generation's nodes by position, nil where one is absent.
func (f *Fleet) Connections(s *format.Scheme) Connections {
	return read(f, func() Connections { return f.connections(s) })
}

// Writable returns nil if every generation has a quorum that takes writes.
func (f *Fleet) Writable() error {
	return read(f, func() error { return f.quorum((*catalog.Node).TakesWrites) })
}

// Repairable returns the positions that can be sent what they lack, and all that
// have been left alone for long enough to be repaired unasked.
func (f *Fleet) Repairable(s *format.Scheme) (writable, settled lrc.Set) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if !f.view.Fence.Raised {
		writable = f.catalog.Positions(s, func(n *catalog.Node) bool { return n.TakesWrites() && n.Listed })
	}
	return writable, f.catalog.Positions(s, (*catalog.Node).Settled)
}

// Witnesses returns the present nodes that have kept all that they were sent
// from the given epoch on, and those of them that have recorded that epoch.
func (f *Fleet) Witnesses(s *format.Scheme, epoch uint64) (kept, current lrc.Set) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	kept = f.catalog.Positions(s, func(n *catalog.Node) bool { return n.Present && f.since(n) <= epoch })
	current = f.catalog.Positions(s, func(n *catalog.Node) bool { return n.Present && n.Probe.Identity.Roster.Epoch >= epoch })
	return kept, kept & current
}
