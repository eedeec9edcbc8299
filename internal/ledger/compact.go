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
// It must not write, since a writer that lacks room waits for the compaction.
type Progress func(done, total int64)

// Compact frees dead space now, without the nodes that leave it no room if it must.
func (l *Ledger) Compact(ctx context.Context, progress Progress) error {
	l.maintenance.Lock()
	defer l.maintenance.Unlock()
	compact := func() error { return l.compactIfDue(ctx, whenAsked, progress) }
	defer l.fleet.Freeing()()
	err := despiteWrongIndex(compact)
	if errors.Is(err, errNoRoom) && l.fleet.LeaveOutFull(l.roomToCompact()) {
		err = compact()
	}
	return err
}

// Evacuate moves what can still be read out of segments with lost stripes.
func (l *Ledger) Evacuate(ctx context.Context) error {
	l.maintenance.Lock()
	defer l.maintenance.Unlock()
	err := l.store.ProtectKeys()
	if l.fleet.Held() && !l.metadataLost() {
		return err // compaction does the rest later
	}
	return errors.Join(err, l.compactIfDue(ctx, whenStripesLost, nil))
}

// Migrate copies everything into the newest generation, and encrypts the index
// under that generation's key. It resumes where an earlier call stopped.
func (l *Ledger) Migrate(ctx context.Context, progress Progress) error {
	l.maintenance.Lock()
	defer l.maintenance.Unlock()
	l.committing.Lock()
	err := l.index.Rekey(l.store.IndexKey())
	l.committing.Unlock()
	if err != nil {
		return fmt.Errorf("encrypting the index anew: %w", err)
	}
	l.streams.frameSize.Store(int64(l.store.FrameSize()))
	return l.compactIfDue(ctx, whenMigrating, progress)
}

// counts takes l.committing and l.mu.
func (l *Ledger) counts() counts {
	l.committing.Lock()
	defer l.committing.Unlock()
	l.mu.RLock()
	defer l.mu.RUnlock()
	return counts{
		l.version, l.garbage, l.state.journal, l.metadata, l.state.checkpoint.bytes, l.state.checkpoint,
		slices.ContainsFunc(l.snapshots, Snapshot.deleted), l.suspected.Load(), l.store.Doubts(),
	}
}

// compactIfDue does what the policy decides. The caller holds l.maintenance, as
// for all that follows in this file.
func (l *Ledger) compactIfDue(ctx context.Context, why trigger, progress Progress) (err error) {
	f := figures{counts: l.counts(), free: l.Space().Free, lostSeen: l.lostSeen, epoch: l.fleet.Newest().Epoch, lastPass: l.lastPass}
	f.pinned = checkpointCopies * max(f.written-f.metadata, 0)
	for _, s := range l.fleet.Segments() {
		size := l.capacity(s)
		f.stored += size
		if s.ID.Kind == format.KindJournal && f.checkpoint.holds(s.ID) {
			f.pinned += size
			f.journals++
		}
		if s.Lost {
			f.lost++
		}
	}
	switch action, p := decide(why, f); action {
	case compact:
		err = l.compact(ctx, p, progress)
	case measure:
		_, err = l.measureSegments(ctx, p)
	}
	unasked := why == whenBusy || why == whenIdle
	if err == nil && unasked {
		l.lostSeen = f.lost
	}
	return err
}

// compact works in rounds. Each finds the live set, drops the segments that it
// shows to be dead, and empties some more for the next.
func (l *Ledger) compact(ctx context.Context, p policy, progress Progress) error {
	if l.fleet.Held() && !l.metadataLost() { // it would free nothing, and spend the reserve
		return fleet.ErrHeld
	}
	// Nothing may be deleted before a commit of our own has made the history final.
	if err := l.commitWith(nil); err != nil {
		return err
	}
	if err := l.purgeSnapshots(ctx); err != nil {
		return err
	}
	if p.seal {
		l.store.Seal()
	}
	if p.checkpoint {
		if err := l.checkpointIfRoom(ctx); err != nil {
			return err
		}
	}
	// Each segment is tried once, and only those closed by now, so the pass ends.
	untried := map[format.SegmentID]bool{}
	for _, s := range l.fleet.Segments() {
		if !s.Open {
			untried[s.ID] = true
		}
	}
	var done int64
	for {
		// Without room for it, this pass may be what makes the room.
		if l.metadataLost() {
			if err := l.checkpointIfRoom(ctx); err != nil && !errors.Is(err, errNoRoom) {
				return err
			}
		}
		found, err := l.dropDead(ctx, p)
		if err != nil {
			return err
		}
		var sparse []victim
		for _, v := range found.sparse {
			if fresh, known := untried[v.ID]; fresh {
				sparse = append(sparse, v)
			} else if !known {
				found.garbage -= v.garbage() // it is the next pass's to judge
			}
		}
		round, total, err := l.nextRound(sparse, p)
		if err != nil {
			return err
		}
		total += done
		tried, err := l.move(ctx, found.live, round, func(n int64) {
			done += n
			if progress != nil {
				progress(done, total)
			}
		})
		if err != nil {
			return err
		}
		if len(round) > 0 && tried == 0 && !p.desperate {
			return errNoRoom
		}
		if tried == 0 {
			return l.conclude(p, found)
		}
		for _, id := range round[:tried] {
			untried[id] = false
		}
	}
}

// conclude notes the garbage that a pass has put up with. Commits stop counting
// what is spread too thin to be worth moving, or every later mount would repeat
// the pass. Garbage that could not be moved still counts, and is tried again.
func (l *Ledger) conclude(p policy, found findings) error {
	l.lastPass = pass{keep: p.keep, left: found.garbage}
	l.committing.Lock()
	defer l.committing.Unlock()
	l.mu.Lock()
	l.tolerated = min(found.thin, l.garbage)
	counted := l.garbage - l.tolerated
	l.mu.Unlock()
	if p.desperate || l.state.garbage-counted < minGarbage {
		return nil
	}
	return l.commit(nil)
}

// commitRoom is the most that compaction leaves for commits. It does not grow with the
// segments, or a volume that filled up in format 1 would have no room to be upgraded.
const commitRoom = 16 << 20

// room returns the bytes that compaction may write, the reserve included. It
// leaves enough for what has been admitted, and for the commits that follow.
func (l *Ledger) room() int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.fleet.Space().Free - l.pending() - l.padding() - min(l.store.SegmentSize()/4, commitRoom)
}

// padding returns the most that the last stripe of a copy can waste.
func (l *Ledger) padding() int64 {
	return int64(l.fleet.Newest().Geometry(format.KindData).StripePayload())
}

// measureSegments classifies the segments by the live set, and corrects the count of garbage.
func (l *Ledger) measureSegments(ctx context.Context, p policy) (found findings, err error) {
	// Listed before the read view is taken: the bytes in a closed segment were
	// staged earlier still, so the view has every extent that refers to them.
	segments := l.fleet.Segments()
	c, err := l.takeReadView(false)
	if err != nil {
		return found, err
	}
	defer c.view.Close()
	live, err := l.findLive(ctx, c)
	if err != nil {
		return found, err
	}
	var candidates []victim
	for _, s := range segments {
		if !c.state.checkpoint.holds(s.ID) {
			candidates = append(candidates, victim{Segment: s, size: l.capacity(s), live: live.bytes(s.ID)})
		}
	}
	found = classify(candidates, p)
	found.live = live
	l.addGarbage(found.garbage + found.freed - c.garbage)
	l.lastPass.unsure = false
	return found, nil
}

func (l *Ledger) addGarbage(bytes int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.garbage, l.tolerated = l.garbage+bytes, 0 // until the pass concludes
}

// dropDead finds the live set, and drops the segments that nothing refers to.
func (l *Ledger) dropDead(ctx context.Context, p policy) (findings, error) {
	found, err := l.measureSegments(ctx, p)
	if err != nil {
		return found, err
	}
	if len(found.dead) > 0 {
		l.addGarbage(-found.freed) // first, since the commit records the count
		err := l.commitWith(func(b *batch) error {
			b.drop = found.dead
			return nil
		})
		if err != nil {
			l.addGarbage(found.freed)
			return found, err
		}
	}
	if _, _, err := l.fleet.Sweep(p.desperate); err != nil {
		l.log.Warn().Err(err).Msg("some dead segments could not be deleted yet")
	}
	return found, nil
}

// capacity returns the bytes of data that a segment's space could hold.
func (l *Ledger) capacity(s fleet.Segment) int64 {
	scheme := l.fleet.SchemeOf(s.ID)
	if scheme == nil {
		return 0
	}
	g := scheme.Geometry(format.KindData)
	return int64(float64(s.Length) / float64(g.StripeShare()) * float64(g.StripePayload()))
}

// nextRound returns the victims to empty now, and the live bytes of all of them.
func (l *Ledger) nextRound(sparse []victim, p policy) (round []format.SegmentID, total int64, err error) {
	total, worth := rankVictims(sparse, l.padding())
	if !worth {
		return nil, 0, nil
	}
	if l.room() < sparse[0].live {
		_, _, _ = l.fleet.Sweep(true) // if this fails, the lack of room is the error
	}
	round = pickRound(sparse, total, l.room(), l.Space().Free)
	if len(round) == 0 && !p.desperate {
		return nil, 0, errNoRoom
	}
	return round, total, nil
}

// roomToCompact returns enough to copy any one segment and to write a checkpoint.
func (l *Ledger) roomToCompact() (bytes int64) {
	for _, s := range l.fleet.Segments() {
		bytes = max(bytes, l.capacity(s))
	}
	return bytes + l.store.SegmentSize() + l.padding() + checkpointRoom(l.counts().metadata, checkpointCopies+1)
}
