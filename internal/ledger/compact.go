package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// roundBytes is the most that is copied before the old copies are dropped.
const roundBytes = 1 << 30

var errNoRoom = fmt.Errorf("there is no room to compact: %w", syscall.ENOSPC)

// Progress is told how many of the bytes to be copied have been. It may be nil.
// It must not write, since a writer that lacks room waits for the compaction.
type Progress func(done, total int64)

// A policy says how hard one pass of compaction tries.
type policy struct {
	keep       float64 // segments with at least this share live are left alone
	seal       bool    // open segments are taken in too
	checkpoint bool
	before     uint64 // segments of earlier epochs must go
	desperate  bool   // space has run out, so nothing is kept for safety's sake
	progress   Progress
}

// Compact frees dead space now.
func (l *Ledger) Compact(ctx context.Context, progress Progress) error {
	l.maintenance.Lock()
	defer l.maintenance.Unlock()
	return l.despiteFullNodes(func() error {
		return l.compact(ctx, policy{keep: keepAsked, seal: true, checkpoint: true, progress: progress})
	})
}

// Evacuate moves what can still be read out of segments with lost stripes.
func (l *Ledger) Evacuate(ctx context.Context) error {
	l.maintenance.Lock()
	defer l.maintenance.Unlock()
	err := l.store.ProtectKeys()
	if l.fleet.Held() && !l.metadataLost() {
		return err // compaction does the rest later
	}
	return errors.Join(err, l.compact(ctx, policy{seal: true}))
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
	l.streams.setWindow(l.store.FrameSize())
	return l.compact(ctx, policy{seal: true, checkpoint: true, before: l.fleet.Newest().Epoch, progress: progress})
}

// compact works in rounds. Each finds the live set, drops the segments that it
// shows to be dead, and empties some more for the next. The caller holds
// l.maintenance.
func (l *Ledger) compact(ctx context.Context, p policy) error {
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
			if done += n; p.progress != nil {
				p.progress(done, total)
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

// conclude notes the garbage that a pass has put up with. Commits leave the thin
// part out of their count, or every later mount would make the same pass again.
// The rest, which could not be moved, is worth another try.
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

// room returns the bytes that compaction may write, the reserve included. It
// leaves enough for what has been admitted, and for the commits that follow.
func (l *Ledger) room() int64 {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.fleet.Space().Free - l.pending() - l.padding() - l.store.SegmentSize()/4
}

// padding returns the most that the last stripe of a copy can waste.
func (l *Ledger) padding() int64 {
	return int64(l.fleet.Newest().Geometry(format.KindData).StripePayload())
}

// A victim is a segment that is worth emptying.
type victim struct {
	fleet.Segment
	size, live int64
	must       bool
}

func (v victim) garbage() int64 { return max(v.size-v.live, 0) }

// findings are what a live set says of the segments.
type findings struct {
	live    liveSet
	dead    []format.SegmentID // closed, and nothing refers to them
	freed   int64              // by dropping those
	sparse  []victim
	garbage int64 // in all but the dead
	thin    int64 // the part of it in segments that an idle pass leaves alone
}

// measureSegments finds the live set, and puts the count of garbage right.
func (l *Ledger) measureSegments(ctx context.Context, p policy) (found findings, err error) {
	// Listed before the read view: what is in the closed ones was staged earlier still,
	// so the read view has every extent that could refer to them.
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
		if err := l.commitWith(func(b *batch) error {
			b.drop = found.dead
			return nil
		}); err != nil {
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

// classify says which segments a pass drops, and which it empties.
func classify(segments []victim, p policy) (found findings) {
	for _, v := range segments {
		if v.live == 0 && !v.Open {
			found.dead = append(found.dead, v.ID)
			found.freed += v.garbage()
			continue
		}
		found.garbage += v.garbage()
		v.must = v.Lost || v.ID.Epoch < p.before
		if v.must || float64(v.live) < p.keep*float64(v.size) {
			found.sparse = append(found.sparse, v)
		}
		if !v.must && float64(v.live) >= keepIdle*float64(v.size) {
			found.thin += v.garbage()
		}
	}
	return found
}

// rankVictims puts the sparsest first, and returns their live bytes and whether
// to copy any. The copy ends in a padded stripe, so a smaller gain is none.
func rankVictims(sparse []victim, padding int64) (live int64, worth bool) {
	slices.SortFunc(sparse, func(a, b victim) int {
		return cmp.Compare(float64(a.live)/float64(a.size), float64(b.live)/float64(b.size))
	})
	var size int64
	for _, v := range sparse {
		live, size = live+v.live, size+v.size
	}
	return live, size-live > padding || slices.ContainsFunc(sparse, func(v victim) bool { return v.must })
}

// pickRound returns the first of the ranked victims that fit in one round, oldest first.
func pickRound(ranked []victim, live, room, free int64) (round []format.SegmentID) {
	left := min(room, max(roundBytes, live/8), max(free/2, ranked[0].live))
	for _, v := range ranked {
		if v.live <= left {
			round = append(round, v.ID)
			left -= v.live
		}
	}
	slices.SortFunc(round, format.SegmentID.Compare)
	return round
}
