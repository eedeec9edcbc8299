package fleet

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// NextEpoch returns an epoch higher than any seen. It follows the clock where
// it can, and jumps at random where it cannot, so that epochs stay unique even
// when every node has been restored from an old copy.
func (f *Fleet) NextEpoch() uint64 {
	f.mu.RLock()
	defer f.mu.RUnlock()
	seen := f.roster.Epoch
	for _, p := range f.places {
		if id := f.claim(p); id != nil {
			seen = max(seen, id.Roster.Epoch)
		}
	}
	if now := uint64(max(time.Now().UnixMicro(), 0)); now > seen {
		return now
	}
	return seen + 1 + rand.Uint64N(1<<24)
}

// Joined reports whether the epoch in force is recorded on a quorum, and on
// every node that is ready to take writes.
func (f *Fleet) Joined() bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, p := range f.at {
		if p.ready() && !f.joined(p) {
			return false
		}
	}
	return f.quorum(f.joined) == nil
}

// ready reports whether a node should be sent writes. One that is being deleted
// is left in peace.
func (p *place) ready() bool { return p.takesWrites() && p.settled() && !p.leftOut }

func (f *Fleet) joined(p *place) bool { return p.takesWrites() && p.link.joined == f.roster.Epoch }

// Writers returns the epoch in force, its newest generation and the nodes
// that may be written under it.
func (f *Fleet) Writers() (uint64, *format.Scheme, Links) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	s := f.schemes[len(f.schemes)-1]
	links := f.links(s)
	for i, l := range links {
		if l != nil && !f.joined(l.place) {
			links[i] = nil
		}
	}
	return f.roster.Epoch, s, links
}

// Record puts a roster in force and stores it on the nodes. It succeeds once a
// quorum of each generation has it.
func (f *Fleet) Record(r format.Roster) error {
	f.recording.Lock()
	defer f.recording.Unlock()
	f.mu.Lock()
	if f.fence.raised {
		f.mu.Unlock()
		return ErrFenced
	}
	f.fence.own[r.Epoch] = true
	err := f.enact(r)
	ready := (*place).ready
	if f.quorum(ready) != nil { // every node is needed
		ready = (*place).takesWrites
	}
	if err == nil {
		err = f.quorum(ready)
	}
	links := f.present(ready)
	f.mu.Unlock()
	if err != nil {
		return err
	}

	errs := f.save(links, func(id *format.Identity) {
		id.Roster, id.Since = r, min(id.Since, r.Epoch)
	})
	if err := errors.Join(errs...); MustNotLeaveOut(err) {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for i, l := range links {
		if errs[i] == nil {
			l.joined = r.Epoch
		}
	}
	return f.quorum(f.joined)
}

// MustNotLeaveOut reports whether a write has to fail rather than go on without
// the nodes that refused it: they are full, or the fault is this host's.
func MustNotLeaveOut(err error) bool { return errors.Is(err, syscall.ENOSPC) || node.HostFault(err) }

// RaiseFloor stores a later floor on the nodes that have the roster's epoch.
func (f *Fleet) RaiseFloor(r format.Roster) {
	f.recording.Lock()
	defer f.recording.Unlock()
	f.mu.RLock()
	links := f.present(f.joined)
	f.mu.RUnlock()
	f.save(links, func(id *format.Identity) { id.Roster = r }) // the floor is only a second guard
}

func (f *Fleet) present(counts func(*place) bool) (links Links) {
	for _, p := range f.places {
		if p.link != nil && counts(p) {
			links = append(links, p.link)
		}
	}
	return links
}

// save rewrites the identities of the given nodes. The caller holds f.recording.
func (f *Fleet) save(links Links, edit func(*format.Identity)) []error {
	next := make([]*format.Identity, len(links))
	f.mu.Lock()
	for _, l := range links {
		if l.superseded { // the copy that took its place is now the old one
			peer := f.peers[l.ID]
			peer.Incarnation++
			f.peers[l.ID] = peer
		}
	}
	for i, l := range links {
		if l.place.link != l {
			continue
		}
		id := *l.place.seen.identity
		if l.superseded {
			id.Since = format.Never
		}
		if l.place.presumed {
			id.Roster = f.roster
		}
		id.Peers, id.Scrubbed = f.peerList(), l.stamp()
		edit(&id)
		next[i] = &id
	}
	f.mu.Unlock()

	errs := make([]error, len(links))
	var wg sync.WaitGroup
	for i, l := range links {
		wg.Go(func() { errs[i] = l.saveIdentity(next[i]) })
	}
	wg.Wait()
	return errs
}

func (l *Link) saveIdentity(id *format.Identity) error {
	// Held from the start, since a probe that overlaps a save goes by the saved
	// identity, and would miss that another directory is there now.
	l.place.attached.RLock()
	defer l.place.attached.RUnlock()
	if id == nil { // the link has ended
		return fmt.Errorf("node %d: %w", l.ID, node.ErrOffline)
	}
	if err := l.mayOverwrite(); err != nil {
		return err
	}
	err := l.fleet.putIdentity(l.place, id, func(put func() error) error { return l.change(format.IdentityName, put) })
	if err == nil {
		l.update(func(*place) { l.superseded = false })
	}
	return err
}

func (f *Fleet) putIdentity(p *place, id *format.Identity, call func(func() error) error) error {
	if err := f.Fenced(); err != nil {
		return err
	}
	f.mu.Lock()
	p.saves++
	f.mu.Unlock()
	err := call(func() error { return p.node.Put(format.IdentityName, id.Bytes()) })
	f.mu.Lock()
	defer f.mu.Unlock()
	if p.saves++; err == nil {
		p.seen.identity, p.seen.garbled, p.seen.owner, p.presumed = id, false, nil, false
	}
	return err
}

func (f *Fleet) peerList() []format.Peer {
	var peers []format.Peer
	for _, id := range f.members() {
		peer := f.peers[id]
		peer.ID = id
		peers = append(peers, peer)
	}
	return peers
}

// Vouch records that nodes are whole: they have been checked against the newest
// commit, so what they lack is evidence again.
func (f *Fleet) Vouch(ids []format.NodeID) error {
	return f.edit(func(p *place) bool {
		return slices.Contains(ids, p.link.ID) && f.since(p) != 0
	}, func(id *format.Identity) { id.Since = 0 })
}

func (f *Fleet) edit(which func(*place) bool, edit func(*format.Identity)) error {
	f.recording.Lock()
	defer f.recording.Unlock()
	f.mu.RLock()
	links := f.present(func(p *place) bool { return p.takesWrites() && !p.leftOut && !f.fence.raised && which(p) })
	f.mu.RUnlock()
	return errors.Join(f.save(links, edit)...)
}

func (f *Fleet) since(p *place) uint64 {
	if p.link.superseded {
		return format.Never
	}
	return p.seen.identity.Since
}

// Witnesses returns the present nodes that have kept all that they were sent
// from the given epoch on, and those of them that have recorded that epoch.
func (f *Fleet) Witnesses(s *format.Scheme, epoch uint64) (kept, current lrc.Set) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	kept = f.positions(s, func(p *place) bool { return p.link != nil && f.since(p) <= epoch })
	current = f.positions(s, func(p *place) bool { return p.link != nil && p.seen.identity.Roster.Epoch >= epoch })
	return kept, kept & current
}
