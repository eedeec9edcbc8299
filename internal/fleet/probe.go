package fleet

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Probe examines every node now, and lists those that have few files. If ctx ends
// first, slow nodes are left to finish in the background.
func (f *Fleet) Probe(ctx context.Context) {
	each(ctx, f.where(func(*location) bool { return true }), func(loc *location) { f.probe(loc, true) })
}

// ProbeSpace asks the nodes that answer how much space they have now.
func (f *Fleet) ProbeSpace() { f.probeAnswering(false) }

func (f *Fleet) probeAnswering(list bool) {
	answers := func(loc *location) bool { return loc.Present || errors.Is(loc.failure, node.ErrVanishing) }
	each(context.Background(), f.where(answers), func(loc *location) { f.probe(loc, list) })
}

// each runs fn on locations in parallel, until they are done or ctx is.
func each(ctx context.Context, all []*location, fn func(*location)) {
	done := make(chan struct{}, len(all))
	for _, loc := range all {
		go func() {
			fn(loc)
			done <- struct{}{}
		}()
	}
	for range all {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
}

func (f *Fleet) probe(loc *location, list bool) {
	loc.probing.Lock()
	defer loc.probing.Unlock()
	if loc.node.Appends() { // a bucket cannot turn into another
		loc.attached.Lock()
		defer loc.attached.Unlock()
	}
	if !f.probeOnce(loc, list) {
		f.probeOnce(loc, true)
	}
	f.checkWrite(loc, func(n *catalog.Node) bool { return n.Refused != 0 })
}

// probeOnce reports false, and changes nothing, if the identity has changed
// and there is no listing to go with it.
func (f *Fleet) probeOnce(loc *location, list bool) bool {
	f.mu.Lock()
	saves, failedAt, closed, many := loc.saves, loc.failedAt, loc.closed, loc.many
	if !many {
		list = list || !loc.Present || loc.relist || loc.presumed
		loc.relist = false
	}
	listing := loc.BeginListing(format.SegmentID{})
	f.mu.Unlock()
	var found findings
	written := loc.node.Traffic().WrittenBytes
	if !closed {
		found = examine(loc.node, list && !many, f.fewFiles)
		loc.parked.Store(false)
	}
	recent := f.recentFiles(loc, &found)

	f.mu.Lock()
	defer f.mu.Unlock()
	defer listing.Close()
	if loc.closed || !loc.failedAt.Equal(failedAt) || loc.Present && node.HostFault(found.Err) {
		return true
	}
	if found.Err == nil {
		f.observe(found.Identity, recent)
		// The count is odd while a write of the identity is under way.
		oursIsNewer := loc.saves != saves || saves%2 == 1
		loc.presumed = loc.presumed && f.view.Nameless(found.ProbeResult)
		if oursIsNewer || loc.presumed {
			found.Identity, found.Garbled = loc.Probe.Identity, loc.Probe.Garbled
		}
		if !list && !sameIdentity(loc.Probe.Identity, found.Identity) {
			return false
		}
	}
	loc.writtenBefore = written
	if f.accept(loc, found, listing) {
		f.changes.Add(1)
	}
	f.assign()
	if !loc.Listed {
		f.startListing(loc)
	}
	return true
}

// recentFiles returns the segments by which the fence can tell whether the epoch in a
// node's identity was used. It asks a node with many files only if that is in doubt.
func (f *Fleet) recentFiles(loc *location, found *findings) map[format.SegmentID]int64 {
	if found.Err != nil || !read(f, func() bool { return f.view.InDoubt(found.Identity) }) {
		return nil
	}
	files, recent := found.files, map[format.SegmentID]int64{}
	if !found.listed {
		files, found.Err = listSegments(loc.node, scopeFrom(format.SegmentID{Epoch: found.Identity.Roster.Epoch}), node.FewFiles)
	}
	for _, file := range files {
		recent[file.id] = file.size
	}
	return recent
}

// accept takes in what a probe found, and reports whether anything had changed.
func (s *state) accept(loc *location, found findings, listing *catalog.Listing) bool {
	old := loc.Probe
	sameNode := sameIdentity(old.Identity, found.Identity)
	interrupted := !sameNode || loc.failure != nil || (old.Err == nil) != (found.Err == nil)
	changed := interrupted || old.Garbled != found.Garbled || old.Info.Exists != found.Info.Exists ||
		old.Info.Filesystem != found.Info.Filesystem || old.Info.Refusal != found.Info.Refusal
	shrunk := old.Identity != nil && found.Identity == nil && found.Err == nil
	switch {
	case found.Err != nil:
	case found.listed:
		loc.many = false
		before := loc.Files
		for _, file := range found.files {
			listing.Add(file.id, file.size, file.err)
		}
		loc.complete(listing, before)
		changed, shrunk = changed || listing.Differs, shrunk || listing.Shrunk
	case found.many || loc.many:
		// One that takes no writes is parked between probes, and so has no lasting version.
		stirred := loc.many && old.Info.Version != found.Info.Version && loc.Refusal() == 0
		shrunk = shrunk || stirred && found.Identity == nil
		loc.relist = loc.relist || stirred || interrupted || !loc.many
		loc.many = true
		if interrupted {
			loc.breaks++
			loc.Unlist()
		}
		if id := found.Identity; !s.catalog.Loaded() && id != nil && id.Since == 0 {
			loc.PresumedTo = id.Roster.Epoch
		}
	}
	if shrunk {
		loc.Disturbed = time.Now()
	}
	// Once fenced, we expect the other writer to change the identities. A reader expects
	// that at any time, and deletions too.
	expected := (s.view.Fence.Raised || s.reader) && sameMember(old.Identity, found.Identity)
	replaced, robbed := !sameNode && !expected, shrunk && (!s.reader || !expected)
	switch { // what was open on it can no longer be trusted
	case found.Err != nil:
		loc.lose(found.Err.Error())
	case robbed:
		loc.lose(filesGone)
	case replaced:
		loc.lose("its identity file was changed by someone else")
	}
	if found.Info.Refusal != 0 {
		loc.Joined = 0
	}
	if found.Err == nil && found.Info.Filesystem != old.Info.Filesystem {
		loc.tooSmall = ""
		loc.NoteWrite(nil)
	}
	loc.Probe, loc.failure = found.ProbeResult, nil
	return changed
}

func sameMember(a, b *format.Identity) bool {
	return a != nil && b != nil && a.Volume == b.Volume && a.Node == b.Node
}

func sameIdentity(a, b *format.Identity) bool {
	if a == nil || b == nil {
		return a == b
	}
	return bytes.Equal(a.Bytes(), b.Bytes())
}

// CheckWrites tries a write on every present node, which shows faults that no
// probe can. If ctx ends first, slow nodes are left to finish in the background.
func (f *Fleet) CheckWrites(ctx context.Context) {
	each(ctx, f.where((*location).TakesWrites), func(loc *location) { f.checkWrite(loc, every) })
}

func (f *Fleet) checkWrite(loc *location, due func(*catalog.Node) bool) {
	f.mu.RLock()
	conn, wanted := loc.conn, loc.Present && due(loc.Node)
	f.mu.RUnlock()
	if !wanted {
		return
	}
	switch err := loc.node.CheckWrite(); {
	case node.HostFault(err), errors.Is(err, node.ErrOffline): // the next probe will tell
	case errors.Is(err, node.ErrTimeout):
		conn.fail(err)
	default:
		conn.update(func(*location) {
			was := loc.Refused
			loc.NoteWrite(err)
			if loc.Refusal() != 0 {
				loc.Joined = 0
			}
			if loc.Refused != was {
				f.measure()
				f.changes.Add(1)
			}
		})
	}
}
