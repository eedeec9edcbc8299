package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/semaphore"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/stripe"
)

// Options configure a Ledger.
type Options struct {
	Log      zerolog.Logger
	IndexDir string // empty keeps the index in memory
	ReadOnly bool
	// Manual leaves commits, checkpoints and compaction to the caller, so
	// nothing is written unless something changes.
	Manual bool
	// CommitEvery is how soon changes that nobody syncs are committed; 3 s if zero.
	CommitEvery time.Duration
	// CommitWhenQuiet also commits as soon as changes pause, unless a node is remote.
	CommitWhenQuiet bool
	// Rate limits the bytes that compaction copies in a second; 0 is no limit.
	Rate int64
	// RollBack, if set, is called when the newest state is out of reach, before
	// anything is written. If it returns nil the best state that is left is used.
	RollBack func(Loss) error
	// Tree, if set, makes that state consistent if it lacks records.
	Tree Tree
	// Before, if set, puts the states from that time on out of reach. One that
	// has not been swept yet may hold data that the newest has lost.
	Before time.Time
	// History numbers, from 1, the one to open if the nodes hold several. Without
	// it they give a *ForkError, unless ReadOnly and NewestHistory are set.
	History       int
	NewestHistory bool
}

func newLedger(f *fleet.Fleet, store *stripe.Store, o Options) *Ledger {
	l := &Ledger{
		fleet: f, store: store, log: o.Log, readOnly: o.ReadOnly, manual: o.Manual, rate: o.Rate,
		turn: semaphore.NewWeighted(1), history: historyCheck{done: make(chan struct{})},
		receipt: newReceipt(o.IndexDir, f.Volume()),
		cache:   &frameCache{store: store, fleet: f}, wake: make(chan struct{}, 1), stirred: make(chan struct{}, 1),
		dirty: newLayer(), frozen: newLayer(), stage: stage{frames: map[uint32]*pendingFrame{}},
	}
	l.changed = sync.NewCond(&l.mu)
	return l
}

// Create makes the first commit of a new store.
func Create(f *fleet.Fleet, store *stripe.Store, o Options) (*Ledger, error) {
	l := newLedger(f, store, o)
	if _, err := l.openIndex(o.IndexDir, []byte("new"), nil); err != nil {
		return nil, err
	}
	close(l.history.done)
	if err := l.commitWith(nil); err != nil {
		return nil, errors.Join(err, l.index.Close(nil))
	}
	l.start(o)
	return l, nil
}

// Open brings the index to the newest commit. Unless it is read-only or
// manual, it then commits once, which makes that choice of history final.
func Open(f *fleet.Fleet, store *stripe.Store, o Options) (*Ledger, error) {
	l := newLedger(f, store, o)
	head, err := store.Head(l.receipt.read())
	if !o.Before.IsZero() {
		err = fmt.Errorf("%w: one from before %s was asked for", stripe.ErrRollback, o.Before.Format(time.RFC3339))
	}
	if err == nil {
		err = l.load(head, o.IndexDir)
	}
	outOfReach := errors.Is(err, stripe.ErrRollback) || errors.Is(err, stripe.ErrUnreadable)
	// Where locks fail, another writer may have deleted what we were reading. That is no loss.
	if outOfReach && store.Overtaken(head) {
		return nil, fleet.ErrFenced
	}
	var salvaged *salvage
	if o.RollBack != nil && outOfReach {
		salvaged, err = l.rollBack(err, head, o)
	}
	if err == nil {
		l.planHistoryCheck(o.IndexDir)
		err = l.chooseHistory(o)
	}
	if err == nil && salvaged != nil && salvaged.tip() == l.head && !o.ReadOnly {
		err = salvaged.keep(o.IndexDir)
	}
	if err != nil {
		return nil, err
	}
	if !o.ReadOnly && !o.Manual {
		if err := l.takeOver(); err != nil {
			store.Seal()
			l.receipt.close()
			return nil, errors.Join(err, l.index.Close(l.stamp()))
		}
	}
	l.start(o)
	return l, nil
}

// takeOver makes a mount's first commit. It fails only if another writer has got ahead.
func (l *Ledger) takeOver() error {
	err := l.commitWith(nil)
	// Where locks fail, another writer's deletions take the nodes offline until they are
	// listed again, as Overtaken does.
	if errors.Is(err, fleet.ErrNoQuorum) && !l.store.Overtaken(l.head) && l.fleet.Writable() == nil {
		err = l.commitWith(nil)
	}
	switch {
	case err != nil && l.fleet.Fenced() != nil:
		return fleet.ErrFenced
	case err != nil:
		l.log.Warn().Err(err).Msg("the volume cannot be written for now")
	default:
		if err := l.protectKeys(); err != nil {
			l.log.Warn().Err(err).Msg("the keys have no second copy for now")
		}
	}
	return nil
}

func (l *Ledger) start(o Options) {
	l.index.Prune() // only now, so that a failed open deletes no index
	ctx, stop := context.WithCancel(context.Background())
	l.stop = stop
	if !l.history.settled() {
		l.workers.Go(func() { l.checkHistory(ctx) })
	}
	if o.ReadOnly {
		return
	}
	for range flushers {
		l.workers.Go(l.flush)
	}
	if !o.Manual {
		l.workers.Go(func() { l.keepCommitting(ctx, cmp.Or(o.CommitEvery, commitEvery)) })
		l.workers.Go(func() { l.keepMaintaining(ctx) })
		if o.CommitWhenQuiet {
			l.workers.Go(func() { l.commitWhenQuiet(ctx) })
		}
	}
}
