package ledger

import (
	"context"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
)

const (
	commitEvery = 3 * time.Second
	tidyEvery   = time.Second
	idleAfter   = 2 // quiet ticks of tidyEvery
	retryAfter  = 30 * time.Second

	// minWaste is the least that is worth a pass over the index.
	minWaste = 256 << 10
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
	// unsure says that there has been none since a crash, which leaves garbage
	// that no commit has counted.
	unsure bool
}

// waste is what compaction might gain, in bytes of data.
type waste struct {
	version           uint64
	garbage, journal  int64
	metadata, written int64 // the entries now, and in the last checkpoint
	base              format.SegmentID
	deleting          bool // a snapshot is half deleted
}

func (l *Ledger) waste() waste {
	l.committing.Lock()
	defer l.committing.Unlock()
	l.mu.RLock()
	defer l.mu.RUnlock()
	c := l.state.checkpoint
	return waste{
		l.version, l.garbage, l.state.journal, l.metadata, c.bytes, c.base.Segment,
		slices.ContainsFunc(l.snapshots, Snapshot.deleted),
	}
}

// keepTidy writes checkpoints and compacts, thoroughly when the volume is idle
// and only where it must while it is busy.
func (l *Ledger) keepTidy(ctx context.Context) {
	var last waste
	var changes uint64
	for quiet, wait := 0, tidyEvery; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		w := l.waste()
		if quiet++; w.version != last.version {
			quiet = 0
		}
		same := w == last && changes == l.fleet.Changes() && quiet != idleAfter && wait == tidyEvery
		if last, changes, wait = w, l.fleet.Changes(), tidyEvery; same || l.ReadOnly() {
			continue
		}
		if err := l.tidy(ctx, w, quiet >= idleAfter); err != nil && ctx.Err() == nil {
			l.log.Warn().Err(err).Msg("compaction failed, and will be tried again")
			wait = retryAfter
		}
	}
}

func (l *Ledger) tidy(ctx context.Context, w waste, idle bool) error {
	if !l.maintenance.TryLock() {
		return nil // whoever holds it is doing the same, and what it changes brings us back
	}
	defer l.maintenance.Unlock()
	if w.deleting {
		if err := l.purgeSnapshots(ctx); err != nil {
			return err
		}
	}
	var stored int64
	var journals, lost int
	for _, s := range l.fleet.Segments() {
		stored += l.capacity(s)
		if s.ID.Kind == format.KindJournal && s.ID.Compare(w.base) >= 0 {
			journals++
		}
		if s.Lost {
			lost++
		}
	}
	space := l.Space()
	p := policy{keep: 0.5, checkpoint: w.journal > max(w.written, busyJournal) || journals > maxJournals}
	due := w.garbage > max(stored/2, busyGarbage) || w.garbage > max(space.Free, stored/20, minWaste)
	if idle {
		p.keep, p.seal = 0.8, true
		p.checkpoint = p.checkpoint || w.journal > max(w.metadata/2, stored/20, minWaste)
		due = w.garbage > max(stored/20, minWaste) || lost > 0 && w.garbage > 0
	}
	if lost > l.lostSeen {
		due, p.seal = true, true
	}
	if l.lostSeen = lost; !due && !p.checkpoint {
		return nil
	}
	return l.compact(ctx, p)
}
