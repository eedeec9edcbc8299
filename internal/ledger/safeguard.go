package ledger

import (
	"context"
	"errors"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// suspectMetadata asks for a new checkpoint, because the last one or the journal
// could not be read. It takes no lock.
func (l *Ledger) suspectMetadata() { l.suspected.Store(true) }

// metadataLost reports whether the index may be the only whole copy. A new
// checkpoint makes it false, since that shares no segment with the old.
func (l *Ledger) metadataLost() bool {
	needed := l.counts().checkpoint
	return l.suspected.Load() || slices.ContainsFunc(l.fleet.Metadata(), func(s fleet.Segment) bool {
		return s.ID.Kind != format.KindKeys && needed.holds(s.ID) && l.store.Doubted(s.ID)
	})
}

// spareDue reports whether the checkpoint has one copy, and there is room for two.
func (l *Ledger) spareDue() bool {
	l.committing.Lock()
	c, known := l.state.checkpoint, l.withSpare
	l.committing.Unlock()
	if c.last == known || !l.history.settled() || l.fleet.Held() || l.room() < checkpointRoom(l.counts().metadata, checkpointCopies) {
		return false
	}
	if parts := l.store.Parts(c.first, c.first); len(parts) == 0 || parts[0].Number == 0 {
		return true
	}
	l.committing.Lock()
	defer l.committing.Unlock()
	l.withSpare = c.last
	return false
}

// Safeguard writes anew the keys and the checkpoint if they cannot be read now,
// and reports whether it replaced any. A ledger that is not manual does so unasked.
func (l *Ledger) Safeguard(ctx context.Context) (replaced bool, err error) {
	if l.ReadOnly() {
		return false, nil
	}
	doubted := slices.DeleteFunc(l.fleet.Metadata(), func(s fleet.Segment) bool { return !l.store.Doubted(s.ID) })
	j := l.newJob(ctx, &l.compacting, nil)
	defer j.end()
	err = j.safeguard(false)
	return slices.ContainsFunc(doubted, func(s fleet.Segment) bool {
		_, kept := l.fleet.Segment(s.ID)
		return !kept
	}), err
}

// safeguard is Safeguard. With addSpare it also replaces a checkpoint that has one copy.
func (j *job) safeguard(addSpare bool) error {
	l := j.ledger
	err := l.protectKeys()
	if l.metadataLost() || addSpare && l.spareDue() {
		err = errors.Join(err, j.compactIfDue(whenUnsafe))
	}
	return err
}
