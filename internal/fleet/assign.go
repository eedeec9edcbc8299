package fleet

import (
	"errors"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

func (f *Fleet) members() []format.NodeID {
	ids := f.roster.Members()
	for _, id := range f.incoming {
		if !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

// claim returns the identity at a place if it can be believed to be ours.
func (f *Fleet) claim(p *place) *format.Identity {
	id := p.seen.identity
	if id == nil || id.Volume != f.volume {
		return nil
	}
	if f.genuine != nil && id.Roster.Epoch >= f.roster.Epoch && !f.genuine(id.Roster) {
		return nil
	}
	return id
}

// assign decides which place holds which node. A node is where its identity
// is; only one that is nowhere gets a place by its path or its position.
func (f *Fleet) assign() {
	members := f.members()
	at := make(map[format.NodeID]*place, len(members))
	for _, p := range f.places {
		if id := f.claim(p); id != nil && slices.Contains(members, id.Node) && f.outranks(p, at[id.Node]) {
			at[id.Node] = p
		}
	}
	taken := map[*place]bool{}
	for id, p := range at {
		taken[p] = true
		f.connect(p, id)
	}
	for _, p := range f.places {
		if !taken[p] && p.link != nil {
			p.unlink()
			f.changes.Add(1)
		}
	}
	for _, fits := range []func(member, place int) bool{
		func(m, p int) bool { return f.peers[members[m]].Place == f.places[p].hash },
		func(m, p int) bool { return m == p },
		func(int, int) bool { return true },
	} {
		for m, id := range members {
			for i, p := range f.places {
				if at[id] == nil && !taken[p] && fits(m, i) {
					at[id], taken[p] = p, true
				}
			}
		}
	}
	f.at = at
	f.measure()
}

// outranks chooses between two places that claim to be one node.
func (f *Fleet) outranks(p, rival *place) bool {
	if rival == nil {
		return true
	}
	id := p.seen.identity.Node
	if home := f.peers[id].Place; home == p.hash || home == rival.hash {
		return home == p.hash
	}
	return p.seen.identity.Roster.Epoch > rival.seen.identity.Roster.Epoch
}

func (f *Fleet) connect(p *place, id format.NodeID) {
	if p.link != nil || p.failure != nil || p.seen.err != nil || p.closed {
		return
	}
	own, _ := p.seen.identity.Peer(id)
	known := f.peers[id]
	p.link = &Link{ID: id, fleet: f, place: p, superseded: own.Incarnation < known.Incarnation, unchecked: map[format.SegmentID]bool{}}
	p.link.tail = p.tail()
	p.link.recallStamp(p.seen.identity.Scrubbed)
	f.peers[id] = format.Peer{
		ID:          id,
		Incarnation: max(own.Incarnation, known.Incarnation),
		Filesystem:  p.seen.info.Filesystem,
		Place:       p.hash,
	}
	f.changes.Add(1)
}

// absence says why a node has no link.
func (f *Fleet) absence(id format.NodeID) (State, string) {
	p := f.at[id]
	if p == nil {
		return Offline, "the configuration has no entry for it"
	}
	if err := f.untouchable(p); err != nil {
		return Offline, err.Error()
	}
	s := p.seen
	adopt := fmt.Sprintf("lrcfs repair --node %d", id)
	switch {
	case p.failure != nil && !errors.Is(p.failure, node.ErrVanishing):
		return Offline, p.failure.Error()
	case p.failure != nil:
		return Missing, "its files are being deleted"
	case f.claim(p) != nil:
		return Offline, fmt.Sprintf("it holds a stray copy of node %d; %s overwrites that", s.identity.Node, adopt)
	case s.identity != nil:
		return Damaged, "its identity is forged"
	case p.tooSmall != "":
		return Offline, p.tooSmall
	case !onFilesystem(s.info, f.peers[id].Filesystem) && s.owner == nil:
		return Offline, "its disk is not mounted there; if this is a new disk or directory, " + adopt + " adopts it"
	case s.garbled || len(p.files) > 0:
		return Damaged, "its identity file is lost or damaged"
	case !f.rebuildable(id):
		return Missing, "it is gone, and too few nodes are left to rebuild it"
	case p.hash != f.peers[id].Place:
		return Missing, "it has a new location, which is empty"
	case !s.info.Exists:
		return Missing, "its directory was deleted"
	}
	return Missing, "it is empty"
}

func onFilesystem(info node.Info, recorded uint64) bool {
	return info.Filesystem == recorded || info.Legacy != 0 && info.Legacy == recorded
}

// untouchable says why nothing may be written at a place, whoever asks.
func (f *Fleet) untouchable(p *place) error {
	s := p.seen
	owner := s.owner
	if s.identity != nil {
		owner = &s.identity.Volume
	}
	if owner != nil && *owner != f.volume {
		return fmt.Errorf("it is foreign: it belongs to volume %s, and is left untouched", owner)
	}
	return s.err
}
