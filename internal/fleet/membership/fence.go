package membership

import "github.com/lrcfs/lrcfs/internal/format"

// A Fence tells our epochs from those of another writer.
type Fence struct {
	Raised bool            // another writer has been seen; it is never lowered
	Own    map[uint64]bool // the epochs that this process has recorded, or tried to

	opened    uint64                   // the epoch that we found in force; zero until Trust
	last      map[format.NodeID]uint64 // the epoch that each node showed last
	unvouched map[format.NodeID]bool   // they showed a later one that the keys do not vouch for
}

func newFence() Fence {
	return Fence{Own: map[uint64]bool{}, last: map[format.NodeID]uint64{}, unvouched: map[format.NodeID]bool{}}
}

func (f *Fence) open(epoch uint64, identities []*format.Identity) {
	f.opened = epoch
	for _, id := range identities {
		f.last[id.Node] = max(f.last[id.Node], id.Roster.Epoch)
	}
}

// Observe takes in an identity that was just read, and reports whether it shows
// another writer. files are the node's segments, if they were listed.
func (v *View) Observe(id *format.Identity, files map[format.SegmentID]int64) (rival bool) {
	f := &v.Fence
	if id == nil || id.Volume != v.Volume || f.opened == 0 || f.Raised {
		return false
	}
	epoch := id.Roster.Epoch
	last, seen := f.last[id.Node]
	f.last[id.Node] = max(last, epoch)
	switch {
	case epoch <= f.opened || f.Own[epoch] || epoch == last:
		return false
	case !seen && !writtenIn(epoch, files):
		// A node that has been away may bring an epoch that a crash left on too
		// few nodes. Nothing was written in such an epoch.
		return false
	case v.genuine(id.Roster):
		return true
	}
	// A writer that has changed the keys looks like a forger, but on more nodes.
	f.unvouched[id.Node] = true
	return len(f.unvouched) > max(v.Schemes[0].Layout.ExposedNodes, 1)
}

// InDoubt reports whether Observe needs a node's files to judge its identity.
func (v *View) InDoubt(id *format.Identity) bool {
	f := &v.Fence
	if id == nil || id.Volume != v.Volume || f.opened == 0 {
		return false
	}
	_, seen := f.last[id.Node]
	return !seen && id.Roster.Epoch > f.opened && !f.Own[id.Roster.Epoch]
}

func writtenIn(epoch uint64, files map[format.SegmentID]int64) bool {
	for id := range files {
		if id.Epoch == epoch && id.Kind != format.KindKeys {
			return true
		}
	}
	return false
}
