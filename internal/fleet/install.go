package fleet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
)

// Adopt makes an absent node anew, empty and of a new incarnation. Without
// force it does so only on the filesystem that is recorded for the node.
func (f *Fleet) Adopt(id format.NodeID, force bool) error {
	f.recording.Lock()
	defer f.recording.Unlock()
	f.mu.Lock()
	loc, err := f.adoptable(id, force)
	if loc != nil && force {
		err = f.checkSize(id, loc)
	}
	if loc == nil || err != nil {
		f.mu.Unlock()
		return err
	}
	for segment := range loc.All {
		loc.SetSuspicion(segment, "its identity was lost")
	}
	f.mu.Unlock()
	if err := f.install(loc, id, format.Never); err != nil {
		return err
	}
	others := f.choose(func(n *catalog.Node) bool { return n != loc.Node && n.Ready() })
	f.save(others, func(*format.Identity) {}) // one that fails goes offline, and learns later
	return nil
}

func (s *state) adoptable(id format.NodeID, force bool) (*location, error) {
	loc := s.at[id]
	switch {
	case !slices.Contains(s.view.Members(), id):
		return nil, fmt.Errorf("the volume has no node %d", id)
	case loc != nil && loc.Present:
		return nil, nil
	case s.view.Fence.Raised:
		return nil, ErrFenced
	}
	state, _ := s.absence(id)
	reachable := loc != nil && loc.failure == nil && loc.Listed && s.view.Untouchable(loc.Location) == nil
	wanted := state != Offline || force
	if !reachable || !wanted || !s.catalog.Rebuildable(id) {
		return nil, errors.New(s.describe(id))
	}
	return loc, nil
}

// checkSize refuses a replacement disk that could not hold the node.
func (s *state) checkSize(id format.NodeID, loc *location) error {
	needs, has := s.catalog.NeededOn(id), s.catalog.SpareRoom(loc.Node)+loc.Stored
	if needs <= has {
		loc.tooSmall = ""
		return nil
	}
	loc.tooSmall = fmt.Sprintf("its disk is too small: the node needs %s, and there is room for %s; use a larger disk, "+
		"or remove files and run lrcfs compact; then run lrcfs repair --node %d", humanize.IBytes(uint64(needs)), humanize.IBytes(uint64(has)), id)
	return fmt.Errorf("node %d at %q was not rebuilt, since %s", id, loc.Name, loc.tooSmall)
}

// install gives a location a node's identity. The caller holds f.recording.
func (f *Fleet) install(loc *location, id format.NodeID, since uint64) error {
	loc.busy.RLock() // or it could be parked half way
	defer loc.busy.RUnlock()
	f.mu.Lock()
	peer := f.view.Peers[id]
	f.view.Peers[id] = format.Peer{ID: id, Incarnation: peer.Incarnation + 1, Filesystem: loc.Probe.Info.Filesystem, Place: loc.Hash}
	identity := &format.Identity{Volume: f.view.Volume, Node: id, Since: since, Roster: f.view.Roster, Peers: f.view.PeerList()}
	if since == 0 {
		identity.Scrubbed = stampAt(time.Now())
	}
	f.mu.Unlock()

	err := loc.node.Make()
	if err == nil {
		err = f.putIdentity(loc, identity, func(put func() error) error { return put() })
	}
	f.probe(loc, true)
	f.awaitListing(context.Background(), loc)
	f.mu.Lock()
	defer f.mu.Unlock()
	if err != nil {
		f.view.Peers[id] = peer
		return fmt.Errorf("making node %d at %q: %w", id, loc.Name, err)
	}
	if !loc.Present {
		return errors.New(f.describe(id))
	}
	loc.Disturbed = time.Time{}
	return nil
}

// Adoptable returns the absent nodes that may be made anew unasked, and
// whether some more are still being deleted.
func (f *Fleet) Adoptable() (ids []format.NodeID, unsettled bool) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, id := range f.view.Roster.Members() {
		loc, _ := f.adoptable(id, false)
		if f.at[id] != nil && !f.at[id].Settled() {
			unsettled = true
		} else if loc != nil {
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
	f.update(func() { f.view.Volume = volume })
	if err := f.Prefer(r); err != nil {
		return err
	}
	for i, id := range r.Members() {
		if err := f.install(f.locations[i], id, 0); err != nil {
			return err
		}
	}
	return nil
}

// Vacant returns nil if a volume can be made on the nodes.
func (f *Fleet) Vacant() error {
	f.AwaitListings(context.Background())
	f.mu.RLock()
	defer f.mu.RUnlock()
	var first error
	for _, loc := range f.locations {
		first = cmp.Or(first, loc.vacant())
	}
	return first
}

func (loc *location) vacant() error {
	switch found := loc.Probe; {
	case found.Err != nil:
		return fmt.Errorf("%q: %w", loc.Name, found.Err)
	case found.Identity == nil && !loc.Listed:
		return fmt.Errorf("%q could not be listed to its end", loc.Name)
	case found.Identity != nil || found.Garbled || loc.Files > 0:
		return fmt.Errorf("%q already holds a node of a volume, which is never overwritten; use an empty directory", loc.Name)
	}
	return nil
}
