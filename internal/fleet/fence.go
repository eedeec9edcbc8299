package fleet

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// Locks can fail, so the epochs keep two writers apart as well:
//
//   - A writer records its epoch on a quorum, and then lists the nodes. If a
//     journal has grown since it chose the commit in force, it stops.
//   - A writer syncs a commit, and then reads identities, one of which is in
//     every quorum. If one has another writer's epoch, it stops.
//
// Each writes before it reads, so at least one of the two sees the other.

// A fence tells our epochs from those of another writer. It is guarded by Fleet.mu.
type fence struct {
	opened  uint64 // the epoch that we found in force; zero until the keys are known
	own     map[uint64]bool
	last    map[format.NodeID]uint64 // the epoch that each node showed last
	unknown map[format.NodeID]bool   // they showed a later one that the keys do not vouch for
	raised  bool
}

func newFence() fence {
	return fence{own: map[uint64]bool{}, last: map[format.NodeID]uint64{}, unknown: map[format.NodeID]bool{}}
}

func (c *fence) open(epoch uint64, identities []*format.Identity) {
	c.opened = epoch
	for _, id := range identities {
		c.last[id.Node] = max(c.last[id.Node], id.Roster.Epoch)
	}
}

// noteEpoch raises the fence if an identity shows another writer. files may be nil.
func (f *Fleet) noteEpoch(id *format.Identity, files map[format.SegmentID]int64) {
	c := &f.fence
	if id == nil || id.Volume != f.volume || c.opened == 0 || c.raised {
		return
	}
	epoch := id.Roster.Epoch
	last, seen := c.last[id.Node]
	c.last[id.Node] = max(last, epoch)
	if epoch <= c.opened || c.own[epoch] || epoch == last {
		return
	}
	// A node that has been away may bring an epoch that a crash left on too few
	// nodes. Nothing was written in such an epoch.
	if !seen && !writtenIn(epoch, files) {
		return
	}
	// A writer that has changed the keys looks like a forger, but on more nodes.
	if !f.genuine(id.Roster) {
		c.unknown[id.Node] = true
		if len(c.unknown) <= max(f.schemes[0].Layout.ExposedNodes, 1) {
			return
		}
	}
	f.raiseFence()
}

func writtenIn(epoch uint64, files map[format.SegmentID]int64) bool {
	for id := range files {
		if id.Epoch == epoch && id.Kind != format.KindKeys {
			return true
		}
	}
	return false
}

func (f *Fleet) raiseFence() {
	if !f.fence.raised {
		f.log.Error().Err(ErrFenced).Msg("the volume is read-only from now on")
	}
	f.fence.raised = true
	f.changes.Add(1)
}

// Fenced returns ErrFenced once another writer has been seen. From then on no
// file is made, replaced or deleted.
func (f *Fleet) Fenced() error {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.fence.raised {
		return ErrFenced
	}
	return nil
}

// JournalEnds are where other processes' journals end on each node.
type JournalEnds map[format.NodeID]format.Frame

// JournalEnds goes by the last listings. It leaves out a node with a journal that
// could not be examined.
func (f *Fleet) JournalEnds() JournalEnds {
	f.mu.RLock()
	defer f.mu.RUnlock()
	ends := JournalEnds{}
	for _, l := range f.present(func(*place) bool { return true }) {
		var newest format.Frame
		for id, size := range l.place.files {
			end := format.Frame{Segment: id, Offset: uint32(min(size, format.MaxSegmentSize))}
			if id.Kind == format.KindJournal && !f.fence.own[id.Epoch] && end.Compare(newest) > 0 {
				newest = end
			}
		}
		if l.place.unknown[newest.Segment] == nil {
			ends[l.ID] = newest
		}
	}
	return ends
}

// CheckAlone lists the nodes, and raises the fence if a journal of another process
// ends later than it did, and past what repair may have filled in.
func (f *Fleet) CheckAlone(before JournalEnds, filled format.Frame) error {
	f.probePresent(true)
	for id, end := range f.JournalEnds() {
		if was, listed := before[id]; listed && end.Compare(was) > 0 && end.Compare(filled) > 0 {
			f.mu.Lock()
			f.raiseFence()
			f.mu.Unlock()
		}
	}
	return f.Fenced()
}

// Confirm returns nil if no other writer has recorded an epoch on a quorum.
// members are the positions that have just synced a commit.
func (f *Fleet) Confirm(s *format.Scheme, links Links, members lrc.Set) error {
	// Directories go first, since a request to an object store is slow and billed.
	var local, remote []int
	for _, i := range members.Nodes() {
		if links[i].Appends() {
			local = append(local, i)
		} else {
			remote = append(remote, i)
		}
	}
	enough := func(read lrc.Set) bool { return !s.Code.Quorum(s.All() &^ read) }
	var confirmed lrc.Set
	var failures []error
	for left := slices.Concat(local, remote); !enough(confirmed) && len(left) > 0; {
		var asked lrc.Set
		for len(left) > 0 && !enough(confirmed|asked) {
			asked, left = asked.With(left[0]), left[1:]
		}
		errs := links.Each(asked, func(_ int, l *Link) error { return l.confirm() })
		for _, i := range asked.Nodes() {
			if errs[i] == nil {
				confirmed = confirmed.With(i)
			}
		}
		failures = append(failures, errs...)
	}
	if err := f.Fenced(); err != nil || enough(confirmed) {
		return err
	}
	return fmt.Errorf("too few identities could be read to rule out another writer: %w", errors.Join(failures...))
}

var errReplaced = errors.New("its identity has been replaced")

// confirm reads the node's identity, and returns nil if that has the epoch that we
// found there or one of ours.
func (l *Link) confirm() error {
	stored := new([]byte)
	err := l.call(func() (err error) {
		*stored, err = l.place.node.Get(format.IdentityName, format.MaxIdentitySize)
		return err
	})
	if unreachable(err) {
		l.fail(err)
	}
	var id *format.Identity
	if err == nil {
		id, err = format.ParseIdentity(*stored)
	}
	if err != nil {
		return fmt.Errorf("the identity of node %d: %w", l.ID, err)
	}
	f := l.fleet
	f.mu.Lock()
	defer f.mu.Unlock()
	f.noteEpoch(id, nil)
	known := l.place.seen.identity
	switch {
	case f.fence.raised:
		return ErrFenced
	case !sameMember(id, known), id.Roster.Epoch != known.Roster.Epoch && !f.fence.own[id.Roster.Epoch]:
		return fmt.Errorf("node %d: %w", l.ID, errReplaced)
	}
	return nil
}

// mayOverwrite keeps a save from covering up the epoch of another writer.
func (l *Link) mayOverwrite() error {
	err := l.confirm()
	l.fleet.mu.RLock()
	presumed := l.place.presumed
	l.fleet.mu.RUnlock()
	switch {
	case err == nil, errors.Is(err, ErrFenced), node.HostFault(err):
		return err
	case presumed && !errors.Is(err, errReplaced) && !unreachable(err):
		return nil
	case errors.Is(err, fs.ErrNotExist):
		err = node.ErrVanishing
	}
	l.fail(err)
	return err
}
