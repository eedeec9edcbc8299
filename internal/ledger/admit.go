package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
)

const (
	commitBytes = 2 << 20 // of changed metadata start a commit
	dirtyLimit  = 8 << 20 // make writers wait for one
	// updateCost stands for the metadata of one update.
	updateCost = 512
)

// A Need says what an update is about to do.
type Need struct {
	Bytes int64 // of object data
	Frees bool  // it deletes or shrinks, and may use the reserve
}

// Space is counted in bytes that a user can fill.
type Space struct{ Total, Free int64 }

// Space leaves out a reserve, which keeps deleting and compacting possible.
func (l *Ledger) Space() Space {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.space()
}

// space needs l.mu.
func (l *Ledger) space() Space {
	raw := l.fleet.Space()
	reserve := l.reserve()
	return Space{max(raw.Total-reserve, 0), max(raw.Usable-reserve-l.metadataReserve()-l.pending(), 0)}
}

// reserve is room to move one segment, and to journal removals.
func (l *Ledger) reserve() int64 {
	space, toMove := l.fleet.Space(), 2*l.store.SegmentSize()
	if space.Largest > 4*commitRoom { // segments get smaller as a large volume fills
		toMove = max(toMove, space.Largest+commitRoom)
	}
	return toMove + min(space.Total/8, 8<<20)
}

// metadataReserve stays free as well, for a checkpoint and for the removal of
// everything. The caller holds l.mu.
func (l *Ledger) metadataReserve() int64 {
	return checkpointRoom(l.metadata, checkpointCopies) + l.metadata*3/4
}

// pending returns what has been admitted and is not on the nodes yet. The
// caller holds l.mu.
func (l *Ledger) pending() int64 { return l.stage.bytes + 2*(l.dirty.bytes+l.frozen.bytes) }

// reserveLow reports whether half the reserve is spent. The caller holds l.mu.
func (l *Ledger) reserveLow() bool {
	return l.fleet.Space().Free-l.pending()-l.metadataReserve() < l.reserve()/2
}

// admit holds an update back until there is memory for it, and refuses one
// that could not be made durable.
func (l *Ledger) admit(need Need) error {
	if err := l.writable(); err != nil {
		return err
	}
	l.index.Wait()
	if err := l.index.Err(); err != nil && !need.Frees {
		return fmt.Errorf("the index: %w", err)
	}
	l.mu.RLock()
	mustCommit := l.dirty.memory() >= dirtyLimit || l.stage.stalled != nil && !need.Frees
	staged := need.Bytes > 0 && l.stage.full()
	fits := need.Frees || l.space().Free >= need.Bytes+updateCost
	low := need.Frees && l.reserveLow()
	l.mu.RUnlock()
	if low {
		l.refillReserve()
	}
	if mustCommit {
		if err := l.commitWith(nil); err != nil {
			return err
		}
	}
	if staged {
		if err := l.awaitStage(); err != nil {
			return err
		}
	}
	if !fits && !l.reclaim(need.Bytes+updateCost) {
		return fmt.Errorf("a node is full: %w", syscall.ENOSPC)
	}
	return nil
}

// reclaim compacts for a writer that has run out of space, but no more than it takes,
// and reports whether there is room for n bytes now.
func (l *Ledger) reclaim(n int64) bool {
	l.reclaiming.Lock()
	defer l.reclaiming.Unlock()
	fits := func() bool { return l.Space().Free >= n }
	if fits() || n > l.Space().Total {
		return fits()
	}
	// Bytes on their way to the nodes count twice, as pending and as written.
	err := l.Sync()
	l.fleet.ProbeSpace()
	if fits() || l.fleet.Held() || !l.history.settled() {
		return fits()
	}
	j := l.newUrgentJob(context.Background(), fits)
	defer j.end()
	l.endRound(j.ctx) // it has taken room, and will give back more
	l.sweep(true)
	for more := !fits(); more; more = !fits() && l.counts().deleting && err == nil {
		const purgeSteps = 16
		err = errors.Join(err, j.purgeSnapshots(purgeSteps), j.compactIfDue(whenFull))
	}
	if !fits() {
		err = errors.Join(err, j.compactIfDue(whenReserveLow))
	}
	if err != nil {
		l.log.Warn().Err(err).Msg("could not free space for a write")
	}
	return fits()
}

// refillReserve keeps a long run of removals, each of which takes a commit,
// from using up the room that it needs.
func (l *Ledger) refillReserve() {
	l.reclaiming.Lock()
	defer l.reclaiming.Unlock()
	refilled := func() bool {
		l.mu.RLock()
		defer l.mu.RUnlock()
		return !l.reserveLow()
	}
	j := l.newUrgentJob(context.Background(), refilled)
	defer j.end()
	if refilled() {
		return
	}
	if err := j.compactIfDue(whenReserveLow); err != nil {
		l.log.Debug().Err(err).Msg("could not free space for a removal") // its commit will tell
	}
}

var (
	// errOvertaken says that others took the room after an update was admitted.
	errOvertaken = errors.New("the room has been taken")
	errClosing   = fmt.Errorf("the volume is being closed: %w", syscall.EROFS)
)

// transactWithRoom looks at the space again under the lock, since any number
// of updates can be admitted to the same room.
func (l *Ledger) transactWithRoom(need Need, fn func(*Tx) error) (fragmented []string, err error) {
	for {
		if err := l.admit(need); err != nil {
			return nil, err
		}
		fragmented, err = l.transact(func(tx *Tx) error {
			if l.stage.halted { // the last commit may have begun
				return errClosing
			}
			if !need.Frees && l.space().Free < need.Bytes+updateCost {
				return errOvertaken
			}
			if need.Frees {
				l.removedAt = l.version + 1
			}
			return fn(tx)
		})
		if !errors.Is(err, errOvertaken) {
			return fragmented, err
		}
	}
}

func (s *stage) full() bool { return s.memory > s.limit }

func (l *Ledger) awaitStage() error {
	l.mu.Lock()
	for l.stage.full() && l.stage.stalled == nil && !l.stage.halted && l.stage.flushing() {
		l.changed.Wait()
	}
	full := l.stage.full()
	l.mu.Unlock()
	if full {
		return l.commitWith(nil)
	}
	return nil
}

// flushing reports whether the flushers have anything that they will free.
func (s *stage) flushing() bool {
	return slices.ContainsFunc(s.queued, func(p *pendingFrame) bool { return p.state == frameWriting || p.state == frameQueued && p.full() })
}

// Stored returns the bytes of data that the segments hold, dead ones included.
func (l *Ledger) Stored() (bytes int64) {
	for _, s := range l.fleet.Schemes() {
		bytes += l.capacity(s.KeySegment(), l.fleet.Needed(s))
	}
	return bytes
}
