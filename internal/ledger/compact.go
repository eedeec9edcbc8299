package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

var errNoRoom = fmt.Errorf("there is no room to compact: %w", syscall.ENOSPC)

// Progress is told how many of the bytes to be copied have been. It may be nil.
// It must not write, since a writer that lacks room waits for the round under way.
type Progress func(done, total int64)

// Compact frees dead space now, without the nodes that leave it no room if it must,
// and puts scattered files in order.
func (l *Ledger) Compact(ctx context.Context, progress Progress) error {
	if err := l.AwaitHistory(ctx); err != nil {
		return err
	}
	l.asked.Add(1)
	defer l.asked.Add(-1)
	l.endRound(ctx)
	j := l.newJob(ctx, &l.compacting, progress)
	defer j.end()
	compact := func() error { return j.compactIfDue(whenAsked) }
	for more := true; more; { // reordering leaves garbage, and may need its room back
		var err error
		if more, err = j.reorder(); err != nil && !errors.Is(err, errWrongIndex) {
			return err
		}
		if err := l.freeSpace(compact); err != nil {
			return err
		}
		more = more && l.roomToReorder()
	}
	return nil
}

func (l *Ledger) freeSpace(compact func() error) error {
	defer l.fleet.Freeing()()
	err := despiteWrongIndex(compact)
	if errors.Is(err, errNoRoom) && l.fleet.LeaveOutFull(l.roomToCompact()) {
		err = compact()
	}
	return err
}

// Evacuate moves what can still be read out of segments with lost stripes.
func (l *Ledger) Evacuate(ctx context.Context) error {
	if err := l.AwaitHistory(ctx); err != nil {
		return err
	}
	err := l.protectKeys()
	if l.fleet.Held() && !l.metadataLost() {
		return err // compaction does the rest later
	}
	j := l.newJob(ctx, &l.compacting, nil)
	defer j.end()
	return errors.Join(err, j.compactIfDue(whenStripesLost))
}

// Migrate copies everything into the newest generation, and encrypts the index
// under that generation's key. It resumes where an earlier call stopped.
func (l *Ledger) Migrate(ctx context.Context, progress Progress) error {
	if err := l.AwaitHistory(ctx); err != nil {
		return err
	}
	if err := l.index.Rekey(l.store.IndexKey()); err != nil {
		return fmt.Errorf("encrypting the index anew: %w", err)
	}
	j := l.newJob(ctx, &l.migrating, progress)
	defer j.end()
	return despiteWrongIndex(func() error { return j.compactIfDue(whenMigrating) })
}

// counts takes l.committing and l.mu.
func (l *Ledger) counts() counts {
	l.committing.Lock()
	defer l.committing.Unlock()
	garbage := l.live.garbage
	l.eachSpent(func(_ format.SegmentID, s segmentUse) { garbage.count(s, +1) })
	l.mu.RLock()
	defer l.mu.RUnlock()
	return counts{
		l.version, garbage, l.state.journal, l.metadata, l.state.checkpoint.bytes, l.state.checkpoint,
		slices.ContainsFunc(l.snapshots, Snapshot.deleted), l.suspected.Load(), l.store.Doubts(),
	}
}

// eachSpent visits the journals and checkpoints that no index would be rebuilt from. The
// caller holds l.committing.
func (l *Ledger) eachSpent(visit func(format.SegmentID, segmentUse)) {
	c, writing := l.state.checkpoint, l.unwritten.Load() > 0
	for id := range l.live.metadata {
		if beingWritten := writing && id.Kind == format.KindCheckpoint && id.Compare(c.last.Segment) > 0; !beingWritten && !c.holds(id) {
			visit(id, l.live.segments[id])
		}
	}
}

func (l *Ledger) figures() figures {
	f := figures{counts: l.counts(), stored: l.Stored(), free: l.Space().Free, epoch: l.fleet.Newest().Epoch}
	f.pinned = checkpointCopies * max(f.written-f.metadata, 0)
	for _, s := range l.fleet.Metadata() {
		if s.ID.Kind == format.KindJournal && f.checkpoint.holds(s.ID) {
			f.pinned += l.capacity(s.ID, s.Length)
			f.journals++
		}
	}
	lost := l.fleet.Lost()
	l.committing.Lock()
	defer l.committing.Unlock()
	f.lost, f.lostSeen, f.lastPass = len(lost), l.lostSeen, l.lastPass
	if had := f.lastPass.tooLittle; had > 0 && l.fleet.Space().Free >= had+minGarbage {
		f.lastPass.keep = 0 // what it left may fit now
	}
	f.lossesShrank = l.referencedIn(lost) < l.lastPass.inLost
	return f
}

// referencedIn needs l.committing.
func (l *Ledger) referencedIn(segments []fleet.Segment) (bytes int64) {
	for _, s := range segments {
		bytes += l.live.segments[s.ID].referenced
	}
	return bytes
}

// compactIfDue does what the policy decides.
func (j *job) compactIfDue(why trigger) (err error) {
	l, f := j.ledger, j.ledger.figures()
	if action, p := decide(why, f); action == compact {
		err = j.compact(p)
	}
	if unasked := why == whenBusy || why == whenIdle; err == nil && unasked {
		l.committing.Lock()
		defer l.committing.Unlock()
		l.lostSeen = f.lost
	}
	return err
}

// compact makes one pass.
func (j *job) compact(p policy) error {
	l := j.ledger
	if l.fleet.Held() && !l.metadataLost() { // it would free nothing, and spend the reserve
		return fleet.ErrHeld
	}
	if !l.history.settled() && !p.checkpoint {
		return ErrUnlisted
	}
	// Nothing may be deleted before a commit of our own has made the history final.
	before := l.counts().checkpoint
	if err := l.commitWith(nil); err != nil {
		return err
	}
	if !j.urgent { // a writer does that in steps
		if err := j.purgeSnapshots(allSteps); err != nil {
			return err
		}
	}
	if p.seal {
		l.store.Seal()
	}
	if p.checkpoint {
		if err := j.checkpointAfter(before); err != nil {
			return err
		}
	}
	if !l.history.settled() {
		return ErrUnlisted
	}
	return j.runPass(p)
}

// commitRoom is the most that compaction leaves for commits. It does not grow with the
// segments, or a volume that filled up in format 1 would have no room to be upgraded.
const commitRoom = 16 << 20

// room returns the bytes that compaction may write, the reserve included. It leaves
// enough for what has been admitted, for a checkpoint under way, and for the commits
// that follow.
func (l *Ledger) room() int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.fleet.Space().Free - l.pending() - l.unwritten.Load() - l.padding() - min(l.store.SegmentSize()/4, commitRoom)
}

// padding returns the most that the last stripe of a copy can waste.
func (l *Ledger) padding() int64 {
	return int64(l.fleet.Newest().Geometry(format.KindData).StripePayload())
}

// capacity returns the bytes of data that a segment's space could hold.
func (l *Ledger) capacity(id format.SegmentID, length int64) int64 {
	scheme := l.fleet.SchemeOf(id)
	if scheme == nil {
		return 0
	}
	g := scheme.Geometry(format.KindData)
	return int64(float64(length) / float64(g.StripeShare()) * float64(g.StripePayload()))
}

// roomToCompact returns enough to copy any one segment and to write a checkpoint.
func (l *Ledger) roomToCompact() int64 {
	return l.fleet.Space().Largest + l.store.SegmentSize() + 2*l.padding() + checkpointRoom(l.counts().metadata, checkpointCopies+1)
}
