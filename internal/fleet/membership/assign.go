package membership

import (
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
)

// Claim returns the identity at a location if it can be believed to be ours.
func (v *View) Claim(l *Location) *format.Identity {
	id := l.Probe.Identity
	if id == nil || id.Volume != v.Volume {
		return nil
	}
	// An earlier roster may be under keys that have been retired.
	if v.genuine != nil && id.Roster.Epoch >= v.Roster.Epoch && !v.genuine(id.Roster) {
		return nil
	}
	return id
}

// A Seat says which node a location stands for.
type Seat struct {
	Node       format.NodeID
	Identified bool // its identity is there; otherwise this is where it would be rebuilt
}

// Assign decides which location holds which node. A node is where its identity is.
// One that is nowhere gets the free location where it was last seen, or else the one
// at its position in the configuration, or else any.
func (v *View) Assign() map[*Location]Seat {
	members := v.Members()
	at, seats := map[format.NodeID]*Location{}, map[*Location]Seat{}
	for _, l := range v.Locations {
		if id := v.Claim(l); id != nil && slices.Contains(members, id.Node) && v.outranks(l, at[id.Node]) {
			at[id.Node] = l
		}
	}
	for id, l := range at {
		seats[l] = Seat{id, true}
	}
	for _, fits := range []func(member, location int) bool{
		func(m, l int) bool { return v.Peers[members[m]].Place == v.Locations[l].Hash },
		func(m, l int) bool { return m == l },
		func(int, int) bool { return true },
	} {
		for m, id := range members {
			for i, l := range v.Locations {
				_, taken := seats[l]
				if at[id] == nil && !taken && fits(m, i) {
					at[id], seats[l] = l, Seat{id, false}
				}
			}
		}
	}
	return seats
}

// outranks chooses between two locations that claim to be one node.
func (v *View) outranks(l, rival *Location) bool {
	if rival == nil {
		return true
	}
	if home := v.Peers[l.Probe.Identity.Node].Place; home == l.Hash || home == rival.Hash {
		return home == l.Hash
	}
	return l.Probe.Identity.Roster.Epoch > rival.Probe.Identity.Roster.Epoch
}

// Admit records that a node is in use at the location of its identity. It reports
// whether the node has been rebuilt elsewhere since, so that this is the old copy.
func (v *View) Admit(l *Location) (superseded bool) {
	id := l.Probe.Identity.Node
	own, _ := l.Probe.Identity.Peer(id)
	known := v.Peers[id].Incarnation
	v.Peers[id] = format.Peer{ID: id, Incarnation: max(own.Incarnation, known), Filesystem: l.Probe.Info.Filesystem, Place: l.Hash}
	return own.Incarnation < known
}

// Untouchable says why nothing may be written at a location, whoever asks.
func (v *View) Untouchable(l *Location) error {
	owner := l.Probe.Owner
	if l.Probe.Identity != nil {
		owner = &l.Probe.Identity.Volume
	}
	if owner != nil && *owner != v.Volume {
		return fmt.Errorf("it is foreign: it belongs to volume %s, and is left untouched", owner)
	}
	return l.Probe.Err
}

// Nameless reports whether a probe found our segments, and no identity.
func (v *View) Nameless(r ProbeResult) bool {
	return r.Err == nil && r.Identity == nil && r.Owner != nil && *r.Owner == v.Volume
}

// Former reports whether a location holds a node that has left the volume, or that
// an earlier attempt at a reshape enlisted. Nothing needs its files.
func (v *View) Former(l *Location) bool {
	id := v.Claim(l)
	return id != nil && !slices.Contains(v.Members(), id.Node)
}

// Erasable reports whether the files at a location with no seat are ours to remove.
func (v *View) Erasable(l *Location) bool {
	return l.Probe.Err == nil && v.Former(l) || v.Nameless(l.Probe)
}

// Enlist makes the node at a location an incoming one, under an ID that no other has.
func (v *View) Enlist(l *Location) format.NodeID {
	used := v.Members()
	for _, id := range v.identities() {
		used = append(used, id.Node)
	}
	id := slices.Max(used) + 1
	for slices.Contains(used, id) { // the numbers may have wrapped
		id++
	}
	if v.Former(l) {
		id = l.Probe.Identity.Node
	}
	v.Incoming = append(v.Incoming, id)
	v.Peers[id] = format.Peer{ID: id, Place: l.Hash}
	return id
}
