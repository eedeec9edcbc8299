package ledger

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/format"
)

// ErrUnlisted says that work has to wait until the files on the nodes are known.
var ErrUnlisted = errors.New("nothing is moved or deleted until the nodes have been listed")

// A historyCheck is the search for other histories. It needs the nodes' listings, so on
// a large volume it ends after the ledger has opened. Until then nothing is deleted.
type historyCheck struct {
	done chan struct{}
	fork atomic.Pointer[ForkError]

	// As they were before our first commit:
	known      format.Frame
	base, head format.Frame
	unrecorded bool // the history has no hiatus
}

func (h *historyCheck) settled() bool {
	select {
	case <-h.done:
		return h.fork.Load() == nil
	default:
		return false
	}
}

// Forked returns a *ForkError if another history has turned up since the ledger was
// opened. It then takes no more updates.
func (l *Ledger) Forked() error {
	if fork := l.history.fork.Load(); fork != nil {
		return fork
	}
	return nil
}

// planHistoryCheck is told whether chooseHistory had all the listings.
func (l *Ledger) planHistoryCheck(listed bool) error {
	h := &l.history
	if listed {
		close(h.done)
		return nil
	}
	hiatuses, err := l.hiatuses()
	if err != nil {
		return errors.Join(err, l.index.Close(nil))
	}
	h.known, h.base, h.head, h.unrecorded = l.receipt.read(), l.state.checkpoint.base, l.head.Frame, len(hiatuses) == 0
	return nil
}

// checkHistory waits for the listings, without hurrying them.
func (l *Ledger) checkHistory(ctx context.Context) {
	const lookEvery = 100 * time.Millisecond
	for !l.fleet.Listed() || !l.readOnly && l.fleet.Writable() != nil || !l.searchHistories() {
		if !clock.Sleep(ctx, lookEvery) {
			return
		}
	}
	if !l.readOnly && l.Forked() == nil {
		// Before any sweep, since only now are the spare keys known.
		if err := l.store.ProtectKeys(); err != nil {
			l.log.Warn().Err(err).Msg("the keys have no second copy for now")
		}
	}
	l.committing.Lock()
	defer l.committing.Unlock()
	close(l.history.done)
	l.allowSweep()
}

// searchHistories reports whether it could.
func (l *Ledger) searchHistories() bool {
	h := &l.history
	l.committing.Lock()
	head := l.head
	l.committing.Unlock()
	hiatuses, err := l.hiatuses()
	if err != nil {
		return false
	}
	rivals := l.store.Rivals(hiatuses, h.known)
	if h.unrecorded {
		rivals = append(rivals, l.store.UnrecordedRivals(h.base, h.head)...)
	}
	if len(rivals) > 0 {
		fork := l.describeFork(append([]format.Header{head}, rivals...))
		l.log.Error().Err(fork).Msg("the volume is read-only from now on")
		h.fork.Store(fork)
	}
	return true
}

// allowSweep needs l.committing.
func (l *Ledger) allowSweep() {
	if l.established && l.history.settled() {
		l.fleet.AllowSweep()
	}
}

// AwaitHistory returns nil once there is known to be no other history.
func (l *Ledger) AwaitHistory(ctx context.Context) error {
	if l.history.settled() {
		return nil
	}
	l.fleet.AwaitListings(ctx)
	for err := error(nil); err == nil; err = errors.Join(ctx.Err(), l.fleet.Writable()) {
		select {
		case <-l.history.done:
			return l.Forked()
		case <-time.After(time.Second):
		}
	}
	return errors.Join(ErrUnlisted, ctx.Err(), l.fleet.Writable())
}

func (l *Ledger) protectKeys() error {
	if !l.history.settled() {
		return nil
	}
	return l.store.ProtectKeys()
}
