package fleet

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Joined reports whether the epoch in force is recorded on a quorum, and on
// every node that is ready to take writes.
func (f *Fleet) Joined() bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	behind := f.present(func(n *catalog.Node) bool { return n.Ready() && !f.catalog.Joined(n) })
	return len(behind) == 0 && f.quorum(f.catalog.Joined) == nil
}

// Behind returns the members that the epoch in force has not been recorded on.
func (f *Fleet) Behind() []format.NodeID {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return slices.DeleteFunc(f.view.Roster.Members(), func(id format.NodeID) bool {
		return f.at[id] != nil && f.catalog.Joined(f.at[id].Node)
	})
}

// Writers returns the epoch in force, its newest generation and the nodes
// that may be written under it.
func (f *Fleet) Writers() (uint64, *format.Scheme, Connections) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	s := f.view.Newest()
	conns := f.connections(s)
	for i, c := range conns {
		if c != nil && !f.catalog.Joined(c.loc.Node) {
			conns[i] = nil
		}
	}
	return f.view.Roster.Epoch, s, conns
}

// Record puts a roster in force and stores it on the nodes. It succeeds once a
// quorum of each generation has it.
func (f *Fleet) Record(r format.Roster) error {
	f.recording.Lock()
	defer f.recording.Unlock()
	f.mu.Lock()
	if f.view.Fence.Raised {
		f.mu.Unlock()
		return ErrFenced
	}
	f.view.Fence.Own[r.Epoch] = true
	err := f.enact(r)
	ready := (*catalog.Node).Ready
	if f.quorum(ready) != nil { // every node is needed
		ready = (*catalog.Node).TakesWrites
	}
	if err == nil {
		err = f.quorum(ready)
	}
	conns := f.present(ready)
	f.mu.Unlock()
	if err != nil {
		return err
	}

	errs := f.save(conns, func(id *format.Identity) {
		id.Roster, id.Since = r, min(id.Since, r.Epoch)
	})
	if err := errors.Join(errs...); MustNotLeaveOut(err) {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for i, c := range conns {
		if errs[i] == nil && c.loc.conn == c {
			c.loc.Joined = r.Epoch
		}
	}
	return f.quorum(f.catalog.Joined)
}

// MustNotLeaveOut reports whether a write has to fail rather than go on without
// the nodes that refused it: they are full, or the fault is this host's.
func MustNotLeaveOut(err error) bool { return errors.Is(err, syscall.ENOSPC) || node.HostFault(err) }

// RaiseFloor stores a later floor on the nodes that have the roster's epoch.
func (f *Fleet) RaiseFloor(r format.Roster) {
	f.recording.Lock()
	defer f.recording.Unlock()
	f.save(f.choose(f.catalog.Joined), func(id *format.Identity) { id.Roster = r }) // the floor is only a second guard
}

// save rewrites the identities of the given nodes. The caller holds f.recording.
func (f *Fleet) save(conns Connections, edit func(*format.Identity)) []error {
	next := map[*Connection]*format.Identity{}
	f.mu.Lock()
	for _, c := range conns {
		if c.superseded { // the copy that took its place is now the old one
			peer := f.view.Peers[c.ID]
			peer.Incarnation++
			f.view.Peers[c.ID] = peer
		}
	}
	for _, c := range conns {
		if c.loc.conn != c {
			continue
		}
		id := *c.loc.Probe.Identity
		if c.superseded {
			id.Since = format.Never
		}
		if c.loc.presumed {
			id.Roster = f.view.Roster
		}
		id.Peers, id.Scrubbed = f.view.PeerList(), f.stamp(c)
		edit(&id)
		next[c] = &id
	}
	f.mu.Unlock()
	return inParallel(conns, func(c *Connection) error { return c.saveIdentity(next[c]) })
}

func (c *Connection) saveIdentity(id *format.Identity) error {
	// Held from the start, since a probe that overlaps a save goes by the saved
	// identity, and would miss that another directory is there now.
	c.loc.attached.RLock()
	defer c.loc.attached.RUnlock()
	if id == nil { // the connection has ended
		return fmt.Errorf("node %d: %w", c.ID, node.ErrOffline)
	}
	if err := c.mayOverwrite(); err != nil {
		return err
	}
	err := c.loc.fleet.putIdentity(c.loc, id, func(put func() error) error { return c.change(format.IdentityName, put) })
	if err == nil {
		c.update(func(*location) { c.superseded = false })
	}
	return err
}

func (f *Fleet) putIdentity(loc *location, id *format.Identity, call func(func() error) error) error {
	if err := f.Fenced(); err != nil {
		return err
	}
	f.mu.Lock()
	loc.saves++
	f.mu.Unlock()
	err := call(func() error { return loc.node.Put(format.IdentityName, id.Bytes()) })
	f.mu.Lock()
	defer f.mu.Unlock()
	loc.saves++
	if err == nil {
		loc.NoteWrite(nil)
		loc.Probe.Identity, loc.Probe.Garbled, loc.Probe.Owner, loc.presumed = id, false, nil, false
	}
	return err
}

// Vouch records that nodes are whole: they have been checked against the newest
// commit, so what they lack is evidence again.
func (f *Fleet) Vouch(ids []format.NodeID) error {
	return f.editIdentities(func(c *Connection) bool {
		return slices.Contains(ids, c.ID) && f.since(c.loc.Node) != 0
	}, func(id *format.Identity) { id.Since = 0 })
}

// SharePassphrase gives the roster in force to the nodes that missed a change of the
// passphrase. They did not take part in its epoch, so they are no witnesses until Vouch.
func (f *Fleet) SharePassphrase() error {
	missed := func(c *Connection) bool { return f.view.MissedPassphrase(c.loc.Probe.Identity) }
	return f.editIdentities(missed, func(id *format.Identity) { id.Roster, id.Since = f.view.Roster, format.Never })
}

// editIdentities rewrites those of the chosen nodes, as far as they take writes.
func (f *Fleet) editIdentities(chosen func(*Connection) bool, edit func(*format.Identity)) error {
	f.recording.Lock()
	defer f.recording.Unlock()
	conns := f.choose(func(n *catalog.Node) bool {
		return n.TakesWrites() && !n.LeftOut && !f.view.Fence.Raised && chosen(f.at[n.ID].conn)
	})
	return errors.Join(f.save(conns, edit)...)
}

// choose is present for a caller that does not hold f.mu.
func (f *Fleet) choose(counts func(*catalog.Node) bool) Connections {
	return read(f, func() Connections { return f.present(counts) })
}
