package ledger

import (
	"context"
	"errors"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/fleet"
)

const (
	commitEvery   = 3 * time.Second
	quietAfter    = 120 * time.Millisecond
	maintainEvery = time.Second
	// These count quiet ticks of maintainEvery.
	idleAfter    = 2
	reorderAfter = 10
	maxRetry     = 30 * time.Second
)

func (l *Ledger) commitSoon() { signal(l.wake) }

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// commitWhenQuiet is for those who cut the power after a sync that never reached us.
// It asks for a commit between one and two times quietAfter from the last update.
func (l *Ledger) commitWhenQuiet(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.stirred:
		}
		for clock.Sleep(ctx, quietAfter) && len(l.stirred) > 0 {
			<-l.stirred
		}
		if !l.fleet.Connections(l.fleet.Newest()).Remote() {
			l.commitSoon()
		}
	}
}

func (l *Ledger) keepCommitting(ctx context.Context, every time.Duration) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	failing := false
	for {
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
		if failing { // writers may be waiting for the stage
			ticker.Reset(min(every, commitEvery))
		} else if every > commitEvery {
			ticker.Reset(every)
		}
	}
}

// keepMaintaining writes checkpoints and compacts in the background.
func (l *Ledger) keepMaintaining(ctx context.Context) {
	var last counts
	var changes uint64
	quiet, wait := 0, maintainEvery
	upToDate := false // the last look left nothing to do
	for clock.Sleep(ctx, wait) {
		now := l.counts()
		quiet++
		if now.version != last.version {
			quiet = 0
		}
		upToDate = upToDate && now == last && changes == l.fleet.Changes() && quiet != idleAfter && quiet != reorderAfter
		last, changes = now, l.fleet.Changes()
		if upToDate || l.ReadOnly() {
			continue
		}
		err := l.maintain(ctx, quiet)
		upToDate = err == nil
		if upToDate {
			wait = maintainEvery
		} else if ctx.Err() == nil && !errors.Is(err, fleet.ErrHeld) && !errors.Is(err, ErrUnlisted) {
			l.log.Warn().Err(err).Msg("compaction failed, and will be tried again")
			wait = min(2*wait, maxRetry)
		}
	}
}

// maintain does what is due after so many ticks without an update.
func (l *Ledger) maintain(ctx context.Context, quiet int) error {
	j := l.newJob(ctx, &l.compacting, nil)
	defer j.end()
	unprotected := j.safeguard(true)
	if err := j.purgeSnapshots(allSteps); err != nil {
		return errors.Join(unprotected, err)
	}
	if l.asked.Load() > 0 {
		return unprotected
	}
	// A long pass must not keep a checkpoint waiting, nor a command that does the same.
	began := l.counts()
	j.enough = func() bool {
		return l.asked.Load() > 0 || l.counts().journal > began.journal+max(began.written, busyJournal)
	}
	why := whenBusy
	if quiet >= idleAfter {
		why = whenIdle
	}
	if quiet >= reorderAfter {
		unprotected = errors.Join(unprotected, l.reorderWhileIdle(ctx, began.version))
	}
	return errors.Join(unprotected, j.compactIfDue(why))
}

func (l *Ledger) reorderWhileIdle(ctx context.Context, version uint64) error {
	j := l.newJob(ctx, &l.compacting, nil)
	defer j.end()
	j.enough = func() bool { return l.asked.Load() > 0 || l.counts().version != version }
	_, err := j.reorder()
	return err
}
