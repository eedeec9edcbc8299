package fleet

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/fleet/membership"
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

// observe raises the fence if an identity shows another writer. files may be nil.
func (s *state) observe(id *format.Identity, files map[format.SegmentID]int64) {
	if s.view.Observe(id, files) {
		s.raiseFence()
	}
}

func (s *state) raiseFence() {
	if !s.view.Fence.Raised && !s.reader {
		s.log.Error().Err(ErrFenced).Msg("the volume is read-only from now on")
	}
	s.view.Fence.Raised = true
	s.changes.Add(1)
}

// Fenced returns ErrFenced once another writer has been seen. From then on no
// file is made, replaced or deleted.
func (f *Fleet) Fenced() error {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if f.view.Fence.Raised {
		return ErrFenced
	}
	return nil
}

// Reader reports whether another writer is to be expected.
func (f *Fleet) Reader() bool { return f.reader }

// JournalEnds are where other processes' journals end on each node.
type JournalEnds map[format.NodeID]format.Frame

// JournalEnds goes by the last listings. It leaves out a node with a journal that
// could not be examined.
func (f *Fleet) JournalEnds() JournalEnds {
	f.mu.RLock()
	defer f.mu.RUnlock()
	ends := JournalEnds{}
	for _, c := range f.present(every) {
		var newest format.Frame
		for id, size := range c.loc.Metadata {
			end := format.Frame{Segment: id, Offset: uint32(min(size, format.MaxSegmentSize))}
			if id.Kind == format.KindJournal && !f.view.Fence.Own[id.Epoch] && end.Compare(newest) > 0 {
				newest = end
			}
		}
		if c.loc.Unknown[newest.Segment] == nil {
			ends[c.ID] = newest
		}
	}
	return ends
}

// CheckAlone lists the nodes, and raises the fence if a journal of another process
// ends later than it did, and past what repair may have filled in. No journal before
// from matters.
func (f *Fleet) CheckAlone(before JournalEnds, filled format.Frame, from format.SegmentID) error {
	f.probeAnswering(true)
	// Another writer's epoch starts with new files, which change a directory's version.
	stirred := f.where(func(loc *location) bool {
		return loc.Present && loc.many && (loc.aloneAsOf == 0 || loc.aloneAsOf != loc.Probe.Info.Version)
	})
	versions := read(f, func() (all []uint64) {
		for _, loc := range stirred {
			all = append(all, loc.Probe.Info.Version)
		}
		return all
	})
	if err := f.listEach(stirred, from); err != nil {
		return err
	}
	f.update(func() {
		if len(f.view.Fence.Own) == 0 { // a writer that we have not fenced can still append
			return
		}
		for i, loc := range stirred {
			loc.aloneAsOf = versions[i]
		}
	})
	for id, end := range f.JournalEnds() {
		was, listed := before[id]
		if listed && end.Compare(was) > 0 && end.Compare(filled) > 0 && end.Segment.Compare(from) >= 0 {
			f.update(f.raiseFence)
		}
	}
	return f.Fenced()
}

// ClosedAt reports whether the identities show that the last writer closed the volume
// after a commit, so that there is no later one to look for. It then returns ends
// that take in all of that writer's epoch.
func (f *Fleet) ClosedAt(commit format.Frame) (ends JournalEnds, closed bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	epoch := commit.Segment.Epoch
	later := f.present(func(n *catalog.Node) bool { return n.Probe.Identity.Roster.Epoch > epoch })
	// A roster gets a floor in its own epoch only when its writer closes.
	if commit.IsZero() || f.view.Roster.Floor != commit || len(later) > 0 {
		return nil, false
	}
	ends = JournalEnds{}
	for _, c := range f.present(every) {
		ends[c.ID] = format.Frame{Segment: format.SegmentID{Epoch: epoch, Seq: math.MaxUint32, Kind: format.KindJournal}}
	}
	for _, loc := range f.locations {
		loc.aloneAsOf = loc.Probe.Info.Version
	}
	return ends, true
}

// Confirm returns nil if no other writer has recorded an epoch on a quorum.
// members are the positions that have just synced a commit.
func (f *Fleet) Confirm(s *format.Scheme, conns Connections, members lrc.Set) error {
	// Directories go first, since a request to a remote node is slow, and may be billed.
	var local, remote []int
	for _, i := range members.Nodes() {
		if !conns[i].Remote() {
			local = append(local, i)
		} else {
			remote = append(remote, i)
		}
	}
	enough := func(read lrc.Set) bool { return membership.MeetsEveryQuorum(s, read) }
	var confirmed lrc.Set
	var failures []error
	for left := slices.Concat(local, remote); !enough(confirmed) && len(left) > 0; {
		var asked lrc.Set
		for len(left) > 0 && !enough(confirmed|asked) {
			asked, left = asked.With(left[0]), left[1:]
		}
		errs := conns.EachSmall(asked, func(_ int, c *Connection) error { return c.confirm() })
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
func (c *Connection) confirm() error {
	stored, err := c.get(format.IdentityName, format.MaxIdentitySize)
	if node.Unreachable(err) {
		c.fail(err)
	}
	var id *format.Identity
	if err == nil {
		id, err = format.ParseIdentity(stored)
	}
	if err != nil {
		c.update(func(loc *location) { loc.relist = loc.relist || c.Remote() }) // or it would not be looked at for long
		return fmt.Errorf("the identity of node %d: %w", c.ID, err)
	}
	f := c.loc.fleet
	f.mu.Lock()
	defer f.mu.Unlock()
	f.observe(id, nil)
	known := c.loc.Probe.Identity
	switch {
	case f.view.Fence.Raised:
		return ErrFenced
	case !sameMember(id, known), id.Roster.Epoch != known.Roster.Epoch && !f.view.Fence.Own[id.Roster.Epoch]:
		return fmt.Errorf("node %d: %w", c.ID, errReplaced)
	}
	return nil
}

// mayOverwrite keeps a save from covering up the epoch of another writer.
func (c *Connection) mayOverwrite() error {
	err := c.confirm()
	c.loc.fleet.mu.RLock()
	presumed := c.loc.presumed
	c.loc.fleet.mu.RUnlock()
	switch {
	case err == nil, errors.Is(err, ErrFenced), node.HostFault(err):
		return err
	case presumed && !errors.Is(err, errReplaced) && !node.Unreachable(err):
		return nil
	case errors.Is(err, fs.ErrNotExist):
		err = node.ErrVanishing
	}
	c.fail(err)
	return err
}
