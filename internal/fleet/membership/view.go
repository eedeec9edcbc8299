// Package membership decides, from what probes have found, which volume and roster
// are in force, which node is at which location, and whether this process may write.
// It does no I/O and takes no lock.
package membership

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// A ProbeResult is what one probe of a location found.
type ProbeResult struct {
	Err      error // it could not be examined
	Info     node.Info
	Identity *format.Identity
	Garbled  bool             // it has an identity file that cannot be read or parsed
	Owner    *format.VolumeID // what its segments say, if no identity does
}

// A Location is an entry of the configuration. Which node it holds is decided by
// the identity found there.
type Location struct {
	Name  string
	Hash  uint64 // of the name, as identities record it
	Probe ProbeResult
}

// A View is what one process takes the volume's membership to be.
type View struct {
	Locations []*Location
	Volume    format.VolumeID
	Roster    format.Roster    // set by Enact
	Schemes   []*format.Scheme // the roster's generations, oldest first
	Incoming  []format.NodeID  // about to join in a reshape
	Peers     map[format.NodeID]format.Peer
	Fence     Fence

	genuine func(format.Roster) bool // nil until the keys are known
}

// NewView returns one that has no locations yet.
func NewView() *View { return &View{Peers: map[format.NodeID]format.Peer{}, Fence: newFence()} }

// Enact puts a roster in force.
func (v *View) Enact(r format.Roster) (err error) {
	schemes := make([]*format.Scheme, len(r.Generations))
	for i, g := range r.Generations {
		if schemes[i], err = format.NewScheme(v.Volume, g); err != nil {
			return fmt.Errorf("the layout that the nodes name: %w", err)
		}
	}
	v.Roster, v.Schemes = r, schemes
	return nil
}

// Newest returns the generation that takes new writes.
func (v *View) Newest() *format.Scheme { return v.Schemes[len(v.Schemes)-1] }

// SchemeOf returns a segment's generation, or nil if that has been retired.
func (v *View) SchemeOf(id format.SegmentID) *format.Scheme {
	for _, s := range slices.Backward(v.Schemes) {
		if s.Epoch > id.Epoch {
			continue
		}
		if id.Kind == format.KindKeys && id.Epoch != s.Epoch {
			return nil // its generation is being begun
		}
		return s
	}
	return nil
}

// Members lists the roster's nodes, and then the incoming ones.
func (v *View) Members() []format.NodeID {
	ids := v.Roster.Members()
	return append(ids, slices.DeleteFunc(slices.Clone(v.Incoming), func(id format.NodeID) bool { return slices.Contains(ids, id) })...)
}

// PeerList returns what each identity should remember of the members.
func (v *View) PeerList() (peers []format.Peer) {
	for _, id := range v.Members() {
		peer := v.Peers[id]
		peer.ID = id
		peers = append(peers, peer)
	}
	return peers
}

// NextEpoch returns an epoch higher than any seen. It follows the clock where
// it can, and jumps at random where it cannot, so that epochs stay unique even
// when every node has been restored from an old copy.
func (v *View) NextEpoch(now time.Time) uint64 {
	seen := v.Roster.Epoch
	for _, l := range v.Locations {
		if id := v.Claim(l); id != nil {
			seen = max(seen, id.Roster.Epoch)
		}
	}
	if clock := uint64(max(now.UnixMicro(), 0)); clock > seen {
		return clock
	}
	return seen + 1 + rand.Uint64N(1<<24)
}
