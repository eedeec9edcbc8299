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

// Progress is told how many of the bytes to be copied have been. It may be nil.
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
	return l.compact(ctx, policy{keep: 0.95, seal: true, checkpoint: true, progress: progress})
}

// Evacuate moves what can still be read out of segments with lost stripes.
func (l *Ledger) Evacuate(ctx context.Context) error {
	l.maintenance.Lock()
	defer l.maintenance.Unlock()
	return l.compact(ctx, policy{seal: true})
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

// compact works in rounds. Each takes a census, drops the segments that it
// shows to be dead, and empties some more for the next. The caller holds
// l.maintenance.
func (l *Ledger) compact(ctx context.Context, p policy) error {
	// Nothing may be deleted before a commit of our own has made the history final.
	if err := l.amend(nil); err != nil {
		return err
	}
	if p.seal {
		l.store.Seal()
	}
	if p.checkpoint || l.metadataLost() {
		if err := l.writeCheckpoint(ctx); err != nil {
			return err
		}
	}
	// Each segment is tried once, and only those closed by now, so the pass ends.
	untried := map[format.SegmentID]bool{}
	for _, s := range l.closedSegments() {
		untried[s.ID] = true
	}
	var done int64
	for {
		live, sparse, err := l.dropDead(ctx, p)
		if err != nil {
			return err
		}
		sparse = slices.DeleteFunc(sparse, func(v victim) bool { return !untried[v.ID] })
		round, total, err := l.pickRound(sparse, p)
		if len(round) == 0 {
			return err
		}
		for _, id := range round {
			delete(untried, id)
		}
		total += done
		if err := l.move(ctx, live, round, func(n int64) {
			if done += n; p.progress != nil {
				p.progress(done, total)
			}
		}); err != nil {
			return err
		}
	}
}

func (l *Ledger) closedSegments() []fleet.Segment {
	return slices.DeleteFunc(l.fleet.Segments(), func(s fleet.Segment) bool { return s.Open })
}

func (l *Ledger) metadataLost() bool {
	l.committing.Lock()
	needed := l.state.checkpoint
	l.committing.Unlock()
	return slices.ContainsFunc(l.fleet.Segments(), func(s fleet.Segment) bool {
		return s.Lost && s.ID.Kind != format.KindKeys && needed.holds(s.ID)
	})
}

// A victim is a segment that is worth emptying.
type victim struct {
	fleet.Segment
	size, live int64
	must       bool
}

// dropDead drops the segments that nothing refers to, and returns the sparse ones.
func (l *Ledger) dropDead(ctx context.Context, p policy) (census, []victim, error) {
	// Listed before the cut: what is in them was staged earlier still, so the
	// cut has every extent that could refer to them.
	closed := l.closedSegments()
	c, err := l.cut(false)
	if err != nil {
		return nil, nil, err
	}
	defer c.view.Close()
	live, err := l.takeCensus(ctx, c)
	if err != nil {
		return nil, nil, err
	}
	var dead []format.SegmentID
	var sparse []victim
	for _, s := range closed {
		v := victim{s, l.capacity(s), live.bytes(s.ID), s.Lost || s.ID.Epoch < p.before}
		switch {
		case c.state.checkpoint.holds(s.ID):
		case v.live == 0:
			dead = append(dead, s.ID)
		case v.must || float64(v.live) < p.keep*float64(v.size):
			sparse = append(sparse, v)
		}
	}
	l.mu.Lock()
	l.garbage -= c.garbage
	l.mu.Unlock()
	if len(dead) > 0 {
		if err := l.amend(func(b *batch) error {
			b.drop = dead
			return nil
		}); err != nil {
			return nil, nil, err
		}
	}
	if _, _, err := l.fleet.Sweep(p.desperate); err != nil {
		l.log.Warn().Err(err).Msg("some dead segments could not be deleted yet")
	}
	return live, sparse, nil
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

// pickRound returns the sparsest victims that there is room to copy, in the
// order of their age, and the live bytes of all of them.
func (l *Ledger) pickRound(sparse []victim, p policy) (round []format.SegmentID, total int64, err error) {
	var gain int64
	must := false
	for _, v := range sparse {
		total, gain, must = total+v.live, gain+v.size-v.live, must || v.must
	}
	// The copy ends in a padded stripe, so a smaller gain is none.
	padding := int64(l.fleet.Newest().Geometry(format.KindData).StripePayload())
	if len(sparse) == 0 || !must && gain <= padding {
		return nil, 0, nil
	}
	slices.SortFunc(sparse, func(a, b victim) int {
		return cmp.Compare(float64(a.live)/float64(a.size), float64(b.live)/float64(b.size))
	})
	room := func() int64 { return l.fleet.Space().Free - padding - l.store.SegmentSize()/4 }
	if room() < sparse[0].live {
		_, _, _ = l.fleet.Sweep(true) // if this fails, the lack of room is the error
	}
	left := min(room(), max(roundBytes, total/8), max(l.Space().Free/2, sparse[0].live))
	for _, v := range sparse {
		if v.live <= left {
			round, left = append(round, v.ID), left-v.live
		}
	}
	if len(round) == 0 && !p.desperate {
		return nil, 0, fmt.Errorf("there is no room to compact: %w", syscall.ENOSPC)
	}
	slices.SortFunc(round, format.SegmentID.Compare)
	return round, total, nil
}

// reclaim compacts for a writer that has run out of space, and reports whether
// there is room for n bytes now.
func (l *Ledger) reclaim(n int64) bool {
	l.maintenance.Lock()
	defer l.maintenance.Unlock()
	fits := func() bool { return l.Space().Free >= n }
	if l.fleet.Refresh(); fits() || n > l.Space().Total {
		return fits()
	}
	_, _, err := l.fleet.Sweep(true)
	w := l.waste()
	if !fits() && w.garbage >= minWaste {
		err = errors.Join(err, l.compact(context.Background(), policy{keep: 0.9, seal: true, desperate: true}))
	}
	if !fits() && w.journal >= max(minWaste, w.metadata) {
		if err = errors.Join(err, l.writeCheckpoint(context.Background())); err == nil {
			err = l.compact(context.Background(), policy{keep: 0.9, desperate: true})
		}
	}
	if err != nil {
		l.log.Warn().Err(err).Msg("could not free space for a write")
	}
	return fits()
}
