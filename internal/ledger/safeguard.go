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
	return l.suspected.Load() || slices.ContainsFunc(l.fleet.Segments(), func(s fleet.Segment) bool {
		return s.ID.Kind != format.KindKeys && needed.holds(s.ID) && l.store.Doubted(s.ID)
	})
}

// spareDue reports whether the checkpoint has one copy, and there is room for
// two. The caller holds l.maintenance.
func (l *Ledger) spareDue() bool {
	c := l.counts().checkpoint
	if c.last == l.withSpare || l.fleet.Held() || l.room() < checkpointRoom(l.counts().metadata, checkpointCopies) {
		return false
	}
	if parts := l.store.Parts(c.first, c.first); len(parts) == 0 || parts[0].Number == 0 {
		return true
	}
	l.withSpare = c.last
	return false
}

// Safeguard writes anew the keys and the checkpoint if they cannot be read now,
// and reports whether it replaced any. A ledger that is not manual does so unasked.
func (l *Ledger) Safeguard(ctx context.Context) (replaced bool, err error) {
	if l.ReadOnly() {
		return false, nil
	}
	l.maintenance.Lock()
	defer l.maintenance.Unlock()
	doubted := slices.DeleteFunc(l.fleet.Segments(), func(s fleet.Segment) bool {
		return s.ID.Kind == format.KindData || !l.store.Doubted(s.ID)
	})
	err = l.safeguard(ctx, false)
	return slices.ContainsFunc(doubted, func(s fleet.Segment) bool {
		_, kept := l.fleet.Segment(s.ID)
		return !kept
	}), err
}

// safeguard is Safeguard for a caller that holds l.maintenance. With addSpare it
// also replaces a checkpoint that has one copy.
func (l *Ledger) safeguard(ctx context.Context, addSpare bool) error {
	err := l.store.ProtectKeys()
	if l.metadataLost() || addSpare && l.spareDue() {
		err = errors.Join(err, l.compactIfDue(ctx, whenUnsafe, nil))
	}
	return err
}
