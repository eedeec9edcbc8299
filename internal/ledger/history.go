package ledger

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/format"
)

// ErrUnlisted says that work has to wait until the files on the nodes are known.
var ErrUnlisted = errors.New("nothing is moved or deleted until the nodes have been listed")

// forkMarker is an empty file beside the index, from when a fork has turned up late until a
// history has been chosen. It has every Open wait for the listings.
const forkMarker = "forked"

// A historyCheck is the search for other histories. It needs the nodes' listings, so on
// a large volume it ends after the ledger has opened. Until then nothing is deleted.
type historyCheck struct {
	done chan struct{}
	fork atomic.Pointer[ForkError]

	marker string       // the path of forkMarker; empty if there is no index directory
	known  format.Frame // the receipt, as it was before our first commit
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

// planHistoryCheck comes before chooseHistory, whose search is final if the nodes have been listed.
func (l *Ledger) planHistoryCheck(indexDir string) {
	if indexDir != "" {
		l.history.marker = filepath.Join(indexDir, forkMarker)
	}
	hiatuses, _ := l.hiatuses() // chooseHistory meets the error too
	_, err := os.Lstat(l.history.marker)
	// With no hiatus, our first commit would end the search for what release 1 left unrecorded.
	if len(hiatuses) == 0 || err == nil {
		l.fleet.AwaitListings(context.Background())
	}
	l.history.known = l.receipt.read()
	if l.fleet.Listed() {
		close(l.history.done)
	}
}

// checkHistory waits for the listings, without hurrying them.
func (l *Ledger) checkHistory(ctx context.Context) {
	const lookEvery = 100 * time.Millisecond
	for !l.fleet.Listed() || !l.readOnly && l.fleet.Writable() != nil || !l.searchHistories() {
		if !clock.Sleep(ctx, lookEvery) {
			return
		}
	}
	l.store.KeepSpares()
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
	if rivals := l.store.Rivals(hiatuses, h.known); len(rivals) > 0 {
		fork := l.describeFork(append([]format.Header{head}, rivals...))
		l.log.Error().Err(fork).Msg("the volume is read-only from now on")
		h.fork.Store(fork)
		_ = os.WriteFile(h.marker, nil, 0o644) // without it the next mount finds the fork late again
	}
	return true
}

// allowSweep needs l.committing.
func (l *Ledger) allowSweep() {
	if l.established && l.history.settled() {
		l.fleet.AllowSweep()
		_ = os.Remove(l.history.marker) // there is seldom one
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
