// Package ledger is a crash-safe ordered map, with sparse byte objects beside
// it, kept in coded stripes. Changes collect in memory, reach the journal as
// commits, and are then applied to the index, which is only a cache. The
// package also writes checkpoints, compacts segments and keeps snapshots.
package ledger

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/sync/semaphore"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/stripe"
)

// Limits and units.
const (
	PageSize      = 4096
	MaxValue      = 512 << 10
	MaxObjectSize = 1 << 50
)

// The ledger's own keys start with a capital, and its user's in lower case.
const (
	chunkPrefix    = "C" // object, chunk number: extents
	disksKey       = "D" // for each node: the size of its disk
	hiatusPrefix   = "H" // epoch: what its writer had seen
	snapshotPrefix = "N" // id: time and name
	segmentPrefix  = "S" // segment: length
	undoPrefix     = "U" // snapshot id, key: what the key held then
)

// A Ledger is safe for concurrent use. Each mutex guards the fields in its group.
// The lock order of the volume, the ledger and the store is:
//
//  1. Volume.shortening and Volume.reaping
//  2. Ledger.reclaiming, Ledger.checkpointing and Ledger.turn, in that order
//  3. Ledger.committing
//  4. Ledger.mu, or else the store's locks for writing (sealing, a segment log, mu)
//  5. the index's: View.healing, Index.work, Index.mu. A rebuild reads the store
//     under any of the above, so reads of the store take none of them.
//  6. those of caches and counters, such as frameCache.mu and references.mu
//  7. the fleet's, in the order that internal/fleet/fleet.go gives. Compaction
//     commits within Fleet.UnlessHeld, which never waits for its lock.
//
// Exported methods take their own locks. Those of Reader, Tx and stage need mu,
// those of batch need committing, and the others say what they need.
type Ledger struct {
	fleet    *fleet.Fleet
	store    *stripe.Store
	index    *index.Index
	log      zerolog.Logger
	readOnly bool
	manual   bool
	rate     int64
	receipt  *receipt
	cache    *frameCache
	streams  streams

	stop    context.CancelFunc
	workers sync.WaitGroup
	wake    chan struct{} // asks for a commit soon
	stirred chan struct{} // signals an update

	reclaiming    sync.Mutex          // a writer is making room
	checkpointing sync.Mutex          // a checkpoint is being written
	turn          *semaphore.Weighted // held for one round of a pass, so that passes and writers take turns
	hurried       atomic.Int32        // callers that wait for a pass, or for the turn
	asked         atomic.Int32        // calls of Compact, for which the background worker makes way
	history       historyCheck

	committing  sync.Mutex
	head        format.Header
	state       summary
	established bool // a commit of our own is durable
	chosen      bool // the user has chosen this history over others
	committed   uint64
	live        *liveTable
	deriver     *deriver
	purgeFrom   string // where purging a snapshot goes on
	lostSeen    int
	lastPass    pass
	withSpare   format.Frame // ends a checkpoint that is known to have two copies

	mu        sync.RWMutex
	changed   *sync.Cond // the stage has changed
	dirty     *layer     // changes since the last commit began
	frozen    *layer     // those of the commit under way
	version   uint64     // counts updates
	removedAt uint64     // the version after the last one that frees space
	stage     stage
	forward   forwarding
	scratch   [2]chunk   // spares each write two allocations
	snapshots []Snapshot // oldest first, those being deleted included
	metadata  int64      // bytes of keys and values

	activity              atomic.Uint64 // counts reads and updates
	unwritten             atomic.Int64  // the room that the checkpoint under way still needs; above 0 until it is committed
	compacting, migrating atomic.Pointer[Job]
	onChange              atomic.Pointer[func(name string)]
	drops                 atomic.Uint64             // counts the times that segments were dropped
	lastProbe             atomic.Pointer[time.Time] // the last one that was in vain
	suspected             atomic.Bool               // the checkpoint or the journal could not be read
}

// View runs fn on a stable state. fn must not wait for the nodes.
func (l *Ledger) View(snap SnapshotID, fn func(*Reader) error) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	r, err := l.reader(snap)
	if err != nil {
		return err
	}
	return fn(&r)
}

// Update runs fn alone. Its changes are undone if it fails, and otherwise all
// reach the same commit.
func (l *Ledger) Update(need Need, fn func(*Tx) error) error {
	fragmented, err := l.transactWithRoom(need, fn)
	for _, key := range fragmented {
		l.defragment(key)
	}
	return err
}

func (l *Ledger) transact(fn func(*Tx) error) (fragmented []string, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	tx := Tx{Reader: Reader{ledger: l}, undo: make([]undo, 0, 6)}
	if err := fn(&tx); err != nil {
		tx.rollBack()
		return nil, err
	}
	if len(tx.undo) > 0 {
		l.version++
		l.activity.Add(1)
		signal(l.stirred)
	}
	if l.dirty.memory() >= commitBytes {
		l.commitSoon()
	}
	return tx.fragmented, nil
}

// Sync returns once every earlier update is durable.
func (l *Ledger) Sync() error {
	if l.readOnly {
		return nil
	}
	l.mu.RLock()
	want := l.version
	l.mu.RUnlock()
	l.committing.Lock()
	defer l.committing.Unlock()
	if l.committed >= want && (l.established || l.manual || l.fleet.Writable() != nil) {
		return nil
	}
	return l.commit(nil)
}

// ReadOnly reports whether updates are refused just now.
func (l *Ledger) ReadOnly() bool { return l.readOnly || l.Forked() != nil || l.fleet.Writable() != nil }

func (l *Ledger) writable() error {
	if l.readOnly {
		return fmt.Errorf("the volume was opened for reading only: %w", syscall.EROFS)
	}
	if err := l.Forked(); err != nil {
		return fmt.Errorf("%w: %w", syscall.EROFS, err)
	}
	err := l.fleet.Writable()
	if err != nil && !l.probedLately() {
		l.fleet.Probe(context.Background()) // a passing fault may be over
		if err = l.fleet.Writable(); err != nil {
			l.lastProbe.Store(new(time.Now()))
		}
	}
	if err != nil {
		return fmt.Errorf("%w: %w", syscall.EROFS, err)
	}
	return nil
}

// probedLately goes by the monotonic clock, so setting the date changes nothing.
func (l *Ledger) probedLately() bool {
	last := l.lastProbe.Load()
	return last != nil && time.Since(*last) <= time.Second
}

// Close makes everything durable and closes the index. The fleet stays open.
func (l *Ledger) Close() error {
	l.halt()
	err := l.Sync()
	l.store.Close()
	if indexErr := l.index.Close(l.stamp()); indexErr != nil {
		l.log.Warn().Err(indexErr).Msg("the index was not saved, and will be rebuilt")
	}
	l.receipt.close()
	return err
}

// Abandon stops without a commit, as a crash would.
func (l *Ledger) Abandon() {
	l.halt()
	l.store.Seal()
	_ = l.index.Close(nil) // it will be rebuilt
	l.receipt.close()
}

func (l *Ledger) halt() {
	l.stop()
	l.mu.Lock()
	l.stage.halted = true
	l.changed.Broadcast()
	l.mu.Unlock()
	l.workers.Wait()
	l.cache.loaders.Wait()
}
