package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Adopt makes an absent node anew, empty and of a new incarnation. Without
// force it does so only on the filesystem that is recorded for the node.
func (f *Fleet) Adopt(id format.NodeID, force bool) error {
	f.recording.Lock()
	defer f.recording.Unlock()
	f.mu.Lock()
	p, err := f.adoptable(id, force)
	if p != nil && force {
		err = f.checkSize(id, p)
	}
	f.mu.Unlock()
	if p == nil || err != nil {
		return err
	}
	f.mu.Lock()
	for segment := range p.files {
		p.suspect[segment] = "its identity was lost"
	}
	f.mu.Unlock()
	if err := f.found(p, id, format.Never); err != nil {
		return err
	}
	f.mu.Lock()
	others := f.present(func(q *place) bool { return q != p && q.ready() })
	f.mu.Unlock()
	f.save(others, func(*format.Identity) {}) // one that fails goes offline, and learns later
	return nil
}

func (f *Fleet) adoptable(id format.NodeID, force bool) (*place, error) {
	p := f.at[id]
	switch {
	case !slices.Contains(f.members(), id):
		return nil, fmt.Errorf("the volume has no node %d", id)
	case p != nil && p.link != nil:
		return nil, nil
	case f.fence.raised:
		return nil, ErrFenced
	}
	state, _ := f.absence(id)
	if p == nil || p.failure != nil || f.untouchable(p) != nil || state == Offline && !force || !f.rebuildable(id) {
		return nil, errors.New(f.describe([]format.NodeID{id}))
	}
	return p, nil
}

// rebuildable reports whether the nodes at hand can give a node its share of the
// keys. If they cannot, an empty node in its place would only make a quorum that
// acknowledges writes which no later mount could read.
func (f *Fleet) rebuildable(id format.NodeID) bool {
	for _, s := range f.schemes {
		position := s.Position(id)
		if position < 0 {
			continue
		}
		have := f.positions(s, func(p *place) bool {
			return p.holdsKeys(s) && f.untouchable(p) == nil
		})
		group := s.Code.GroupNodes(s.Code.Group(position))
		if !have.Has(position) && !s.Code.CanDecode(have) && (group&^have).Len() > s.Layout.GroupParity {
			return false
		}
	}
	return true
}

// holdsKeys reports whether a node has a share of any copy of a generation's keys.
func (p *place) holdsKeys(s *format.Scheme) bool {
	for id, size := range p.files {
		if id.Kind == format.KindKeys && id.Epoch == s.Epoch && size > 0 {
			return true
		}
	}
	return false
}

// found gives a place a node's identity. The caller holds f.recording.
func (f *Fleet) found(p *place, id format.NodeID, since uint64) error {
	p.busy.RLock() // or it could be parked half way
	defer p.busy.RUnlock()
	call := func(fn func() error) error { return p.call(f.timeout, fn) }
	f.mu.Lock()
	peer := f.peers[id]
	f.peers[id] = format.Peer{ID: id, Incarnation: peer.Incarnation + 1, Filesystem: p.seen.info.Filesystem, Place: p.hash}
	identity := &format.Identity{Volume: f.volume, Node: id, Since: since, Roster: f.roster, Peers: f.peerList()}
	if since == 0 {
		identity.Scrubbed = stampAt(time.Now())
	}
	f.mu.Unlock()

	err := call(p.node.Make)
	if err == nil {
		err = f.putIdentity(p, identity, call)
	}
	if err == nil {
		p.noteWrite(nil)
	}
	f.probe(p, true)
	f.mu.Lock()
	defer f.mu.Unlock()
	if err != nil {
		f.peers[id] = peer
		return fmt.Errorf("making node %d at %q: %w", id, p.node.Location(), err)
	}
	if p.link == nil {
		return errors.New(f.describe([]format.NodeID{id}))
	}
	p.disturbed = time.Time{}
	return nil
}

// Adoptable returns the absent nodes that may be made anew unasked, and
// whether some more are still being deleted.
func (f *Fleet) Adoptable() (ids []format.NodeID, unsettled bool) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, id := range f.roster.Members() {
		p, _ := f.adoptable(id, false)
		if q := f.at[id]; q != nil && !q.settled() {
			unsettled = true
		} else if p != nil {
			ids = append(ids, id)
		}
	}
	return ids, unsettled
}

// Create makes every node a member of a new volume. It refuses, before it
// changes anything, if one of them holds a volume already.
func (f *Fleet) Create(volume format.VolumeID, r format.Roster) error {
	if err := f.Vacant(); err != nil {
		return err
	}
	f.recording.Lock()
	defer f.recording.Unlock()
	f.mu.Lock()
	f.volume = volume
	err := f.enact(r)
	f.mu.Unlock()
	if err != nil {
		return err
	}
	for i, id := range r.Members() {
		if err := f.found(f.places[i], id, 0); err != nil {
			return err
		}
	}
	return nil
}

// Vacant returns nil if a volume can be made on the nodes.
func (f *Fleet) Vacant() error {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, p := range f.places {
		if err := p.vacant(); err != nil {
			return err
		}
	}
	return nil
}

func (p *place) vacant() error {
	switch s := p.seen; {
	case s.err != nil:
		return fmt.Errorf("%q: %w", p.node.Location(), s.err)
	case s.identity != nil || s.garbled || len(p.files) > 0:
		return fmt.Errorf("%q already holds a node of a volume, which is never overwritten; use an empty directory", p.node.Location())
	}
	return nil
}

// Abandon removes what a failed Create wrote.
func (f *Fleet) Abandon() error {
	f.Probe(context.Background())
	return f.erase(func(*format.Identity) bool { return true })
}

// erase removes our files from the places whose identity is chosen. The
// identity goes last, so that an erasure that is cut short can be taken up.
func (f *Fleet) erase(chosen func(*format.Identity) bool) error {
	doomed := map[*place][]string{}
	f.mu.Lock()
	for _, p := range f.places {
		if id := p.seen.identity; id != nil && id.Volume == f.volume && chosen(id) {
			for segment := range p.files {
				doomed[p] = append(doomed[p], segment.String())
			}
			doomed[p] = append(doomed[p], format.ServedName, format.IdentityName, node.LockName)
		}
	}
	f.mu.Unlock()
	var errs []error
	for p, names := range doomed {
		for _, name := range names {
			if err := p.call(f.timeout, func() error { return p.node.Remove(name) }); err != nil {
				errs = append(errs, fmt.Errorf("emptying %q: %w", p.node.Location(), err))
				break
			}
		}
	}
	return errors.Join(errs...)
}
