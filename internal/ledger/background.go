package ledger

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

const (
	commitEvery   = 3 * time.Second
	maintainEvery = time.Second
	idleAfter     = 2 // quiet ticks of maintainEvery
	maxRetry      = 30 * time.Second

	// The share of a segment that must be live for a pass to leave it alone. The
	// idle one, with what idleLimit lets gather, keeps the nodes within 1.5 times
	// the live data.
	keepBusy  = 0.5
	keepIdle  = 0.8
	keepFull  = 0.9
	keepAsked = 0.95

	// minGarbage is the least that is worth a pass over the index.
	minGarbage = 256 << 10
	// idleGarbage is worth one on a volume of any size, unless its index is huge.
	idleGarbage = 64 << 20
	// A busy volume puts up with this much, since compaction competes with it.
	busyJournal = 16 << 20
	busyGarbage = 1 << 30
	// maxJournals bounds the files that a rebuild of the index opens.
	maxJournals = 256
)

func (l *Ledger) commitSoon() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

func (l *Ledger) keepCommitting(ctx context.Context) {
	ticker := time.NewTicker(commitEvery)
	defer ticker.Stop()
	for failing := false; ; {
		wake := l.wake
		if failing {
			wake = nil
		}
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-wake:
		}
		err := l.Sync()
		if err != nil && !failing {
			l.log.Error().Err(err).Msg("a commit failed; the changes are kept in memory, and tried again")
		}
		failing = err != nil
	}
}

// A pass is what is remembered of the last compaction that ran to its end.
type pass struct {
	keep float64 // its policy's
	left int64   // the garbage that it put up with
	// unsure says that there has been no live set since a crash, which leaves
	// garbage that no commit has counted.
	unsure bool
}

// fresh returns how much of the garbage a pass that keeps this share has not
// put up with before.
func (p pass) fresh(garbage int64, keep float64) int64 {
	if p.keep < keep {
		return garbage
	}
	return garbage - p.left
}

// waste is what compaction might gain, in bytes of data.
type waste struct {
	version           uint64
	garbage, journal  int64
	metadata, written int64 // the entries now, and in the last checkpoint
	base              format.SegmentID
	deleting          bool // a snapshot is half deleted
	suspected         bool
	doubts            uint64
}

func (l *Ledger) waste() waste {
	l.committing.Lock()
	defer l.committing.Unlock()
	l.mu.RLock()
	defer l.mu.RUnlock()
	c := l.state.checkpoint
	return waste{
		l.version, l.garbage, l.state.journal, l.metadata, c.bytes, c.base.Segment,
		slices.ContainsFunc(l.snapshots, Snapshot.deleted), l.suspected.Load(), l.store.Doubts(),
	}
}

// holdings sums up the catalog, in bytes of data.
type holdings struct {
	stored int64
	// pinned is what only a checkpoint can free: the journal since the last one,
	// with the file bytes in it, and the entries in that one which have gone.
	pinned         int64
	journals, lost int
}

func (l *Ledger) holdings(w waste) holdings {
	h := holdings{pinned: checkpointCopies * max(w.written-w.metadata, 0)}
	for _, s := range l.fleet.Segments() {
		size := l.capacity(s)
		h.stored += size
		if s.ID.Kind == format.KindJournal && s.ID.Compare(w.base) >= 0 {
			h.pinned += size
			h.journals++
		}
		if s.Lost {
			h.lost++
		}
	}
	return h
}

// idleLimit returns how much an idle volume lets gather before it acts.
func idleLimit(w waste, h holdings) int64 {
	return max(min(h.stored/20, max(16*w.metadata, idleGarbage)), minGarbage)
}

// keepMaintaining writes checkpoints and compacts, thoroughly when the volume is idle
// and only where it must while it is busy.
func (l *Ledger) keepMaintaining(ctx context.Context) {
	var last waste
	var changes uint64
	settled := false // the last look left nothing to do
	for quiet, wait := 0, maintainEvery; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		w := l.waste()
		if quiet++; w.version != last.version {
			quiet = 0
		}
		settled = settled && w == last && changes == l.fleet.Changes() && quiet != idleAfter
		last, changes = w, l.fleet.Changes()
		if settled || l.ReadOnly() || !l.maintenance.TryLock() {
			continue
		}
		err := l.maintain(ctx, quiet >= idleAfter)
		l.maintenance.Unlock()
		if settled = err == nil; settled {
			wait = maintainEvery
		} else if ctx.Err() == nil && !errors.Is(err, fleet.ErrHeld) {
			l.log.Warn().Err(err).Msg("compaction failed, and will be tried again")
			wait = min(2*wait, maxRetry)
		}
	}
}

// maintain does what is due. The caller holds l.maintenance.
func (l *Ledger) maintain(ctx context.Context, idle bool) error {
	return errors.Join(l.safeguard(ctx, true), l.compactIfDue(ctx, idle))
}

func (l *Ledger) compactIfDue(ctx context.Context, idle bool) error {
	if err := l.purgeSnapshots(ctx); err != nil {
		return err
	}
	w := l.waste()
	h := l.holdings(w)
	p, due := duePolicy(w, h, l.lastPass, l.lostSeen, l.Space().Free, idle)
	var err error
	switch {
	case due || p.checkpoint:
		err = l.compact(ctx, p)
	case idle && l.lastPass.unsure:
		_, err = l.measureSegments(ctx, p) // what it counts brings us back
	}
	if err == nil {
		l.lostSeen = h.lost
	}
	return err
}

func duePolicy(w waste, h holdings, lastPass pass, lostSeen int, free int64, idle bool) (policy, bool) {
	p := policy{keep: keepBusy, checkpoint: w.journal > max(w.written, busyJournal) || h.journals > maxJournals}
	due := lastPass.fresh(w.garbage, keepBusy) > max(h.stored/2, busyGarbage)

	// A volume that is short of room is as thorough as an idle one.
	limit := idleLimit(w, h)
	if !idle {
		limit = max(limit, free)
	}
	fresh := lastPass.fresh(w.garbage, keepIdle)
	if pinned := h.pinned > max(w.metadata/4, limit); idle || pinned || fresh > limit {
		p.keep, p.seal, p.checkpoint = keepIdle, true, p.checkpoint || pinned
		due = due || fresh > limit || h.lost > 0 && fresh > 0
	}
	if h.lost > lostSeen {
		due, p.seal = true, true
	}
	return p, due
}
