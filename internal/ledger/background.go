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
	maintainEvery = time.Second
	idleAfter     = 2 // quiet ticks of maintainEvery
	maxRetry      = 30 * time.Second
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
		upToDate = upToDate && now == last && changes == l.fleet.Changes() && quiet != idleAfter
		last, changes = now, l.fleet.Changes()
		if upToDate || l.ReadOnly() || !l.maintenance.TryLock() {
			continue
		}
		err := l.maintain(ctx, quiet >= idleAfter)
		l.maintenance.Unlock()
		upToDate = err == nil
		if upToDate {
			wait = maintainEvery
		} else if ctx.Err() == nil && !errors.Is(err, fleet.ErrHeld) {
			l.log.Warn().Err(err).Msg("compaction failed, and will be tried again")
			wait = min(2*wait, maxRetry)
		}
	}
}

// maintain does what is due. The caller holds l.maintenance.
func (l *Ledger) maintain(ctx context.Context, idle bool) error {
	why := whenBusy
	if idle {
		why = whenIdle
	}
	unprotected := l.safeguard(ctx, true)
	if err := l.purgeSnapshots(ctx); err != nil {
		return errors.Join(unprotected, err)
	}
	return errors.Join(unprotected, l.compactIfDue(ctx, why, nil))
}
