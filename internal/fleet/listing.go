package fleet

import (
	"context"
	"errors"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// A node with few files is listed by its probes. One with many is listed in the
// background: when it is found, when it is back, when someone else has changed its
// directory, and for a repair or a scrub. Meanwhile it is read and written, but nothing
// is deleted or repaired. What cannot wait lists only the newest files, by ListFrom.

// restPerFile keeps a listing that nobody waits for to a small part of a core.
const restPerFile = 50 * time.Microsecond

var errOutdated = errors.New("the node has changed since the listing began")

// Listed reports whether the files of every present node are known. Before the election,
// that takes in every location that answers.
func (f *Fleet) Listed() bool {
	return len(f.where(func(loc *location) bool {
		candidate := len(f.view.Schemes) == 0 && loc.failure == nil && loc.Probe.Err == nil
		return !loc.Listed && (loc.Present || candidate)
	})) == 0
}

// ProbeAndList is Probe and then AwaitListings.
func (f *Fleet) ProbeAndList(ctx context.Context) {
	f.Probe(ctx)
	f.AwaitListings(ctx)
}

// Relist is ProbeAndList for a caller that must see every file as it is now.
func (f *Fleet) Relist(ctx context.Context) {
	f.update(func() {
		for _, loc := range f.locations {
			loc.relist = true
		}
	})
	f.ProbeAndList(ctx)
}

// AwaitListings returns once each node that needs a listing has had one, or has failed.
// If ctx ends first, they go on in the background.
func (f *Fleet) AwaitListings(ctx context.Context) {
	all := f.where(func(loc *location) bool { return loc.many })
	each(ctx, all, func(loc *location) { f.awaitListing(ctx, loc) })
}

func (f *Fleet) awaitListing(ctx context.Context, loc *location) {
	f.awaited.Add(1)
	defer f.awaited.Add(-1)
	for range 2 { // the one under way may have begun too early
		f.mu.Lock()
		f.startListing(loc)
		done := loc.lister
		f.mu.Unlock()
		if done == nil {
			return
		}
		select {
		case <-done:
		case <-ctx.Done():
			return
		}
	}
}

func (f *Fleet) relistIfDue(loc *location) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Now().After(loc.listAfter) {
		f.startListing(loc)
	}
}

// startListing begins one if the node needs it. The caller holds f.mu.
func (f *Fleet) startListing(loc *location) {
	reachable := !loc.closed && loc.failure == nil && loc.Probe.Err == nil
	if !loc.many || !loc.relist || !reachable || loc.lister != nil {
		return
	}
	done, began := make(chan struct{}), time.Now()
	loc.lister, loc.relist = done, false
	go func() {
		defer close(done)
		err := f.list(loc, format.SegmentID{}, true)
		f.mu.Lock()
		defer f.mu.Unlock()
		// A directory that someone keeps changing is listed for half of the time at most.
		loc.lister, loc.listAfter = nil, time.Now().Add(time.Since(began))
		loc.relist = loc.relist || err != nil
	}()
}

// ListFrom makes known the files of every present node from a segment on. A node that
// cannot be listed goes offline. It fails only for a fault of this host's.
func (f *Fleet) ListFrom(from format.SegmentID) error {
	unknown := f.where(func(loc *location) bool { return loc.Present && !loc.Listed && from.Compare(loc.ListedFrom) < 0 })
	return f.listEach(unknown, from)
}

func (f *Fleet) listEach(all []*location, from format.SegmentID) error {
	return errors.Join(inParallel(all, func(loc *location) error {
		if err := f.list(loc, from, false); node.HostFault(err) {
			return err
		}
		return nil
	})...)
}

func scopeFrom(from format.SegmentID) node.Scope {
	if from == (format.SegmentID{}) {
		return node.Scope{}
	}
	from.Kind = format.KindCheckpoint // whose name sorts first
	return node.Scope{From: from.String()}
}

// list takes in a node's files as they come, and draws the consequences.
func (f *Fleet) list(loc *location, from format.SegmentID, polite bool) error {
	loc.busy.RLock() // or it could be parked half way
	defer loc.busy.RUnlock()
	loc.unpark()
	f.mu.Lock()
	listing, before, breaks := loc.BeginListing(from), loc.Files, loc.breaks
	f.mu.Unlock()
	outdated := func() bool { return loc.closed || loc.breaks != breaks }
	var segments []segmentFile
	var count int
	err := loc.node.Scan(scopeFrom(from), func(files []node.File) error {
		segments, count = appendSegments(segments[:0], files), count+len(files)
		if polite && f.awaited.Load() == 0 {
			select {
			case <-time.After(time.Duration(len(files)) * restPerFile):
			case <-loc.retired:
			}
		}
		f.mu.Lock()
		defer f.mu.Unlock()
		if outdated() {
			return errOutdated
		}
		for _, file := range segments {
			listing.Add(file.id, file.size, file.err)
		}
		return nil
	})

	f.mu.Lock()
	defer f.mu.Unlock()
	defer listing.Close()
	switch {
	case outdated():
		return errOutdated
	case node.HostFault(err):
		return err
	case err != nil:
		loc.fail(err)
	default:
		first := !loc.Listed
		loc.complete(listing, before)
		if first && loc.Listed && loc.Present {
			loc.conn.tail = loc.Tail(loc.conn.foundIn)
		}
		loc.many = loc.many && (from != format.SegmentID{} || count > f.fewFiles)
	}
	if listing.Shrunk && !f.reader {
		loc.Disturbed = time.Now()
		loc.lose(filesGone) // what was open on it can no longer be trusted
	}
	if listing.Differs {
		f.changes.Add(1)
	}
	f.assign()
	return err
}

// complete ends a listing that began when the node had so many files. It needs Fleet.mu.
func (loc *location) complete(listing *catalog.Listing, before int) {
	listing.Complete()
	if loc.Files < before {
		loc.accused = "" // the offending file may be what went
	}
}
