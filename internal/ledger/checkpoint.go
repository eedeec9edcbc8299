package ledger

import (
	"context"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
)

// writeCheckpoint stores all entries, so that the journal up to here can go.
// Updates and commits go on meanwhile. The caller holds l.maintenance.
func (l *Ledger) writeCheckpoint(ctx context.Context) error {
	l.store.Seal() // so that old and new share no segment
	c, err := l.cut(true)
	if err != nil {
		return err
	}
	defer c.view.Close()
	next := checkpoint{base: c.head.Frame, digest: c.state.tally.all, bytes: c.state.tally.bytes}
	payload, size := next.last.Append(nil), l.store.FrameSize()
	flush := func() error {
		frames, err := l.store.Write(format.KindCheckpoint, [][]byte{payload})
		if err != nil {
			return err
		}
		if next.last.IsZero() {
			next.first = frames[0].Segment
		}
		next.last = frames[0]
		payload = next.last.Append(payload[:0])
		return nil
	}
	err = l.walk(ctx, c, func(key string, value []byte) error {
		if len(payload) > format.FrameSize && len(payload)+len(key)+len(value)+8 > size {
			if err := flush(); err != nil {
				return err
			}
		}
		payload = appendRecord(payload, key, value)
		return nil
	})
	if err == nil {
		err = flush()
	}
	if err != nil {
		return fmt.Errorf("writing a checkpoint: %w", err)
	}
	return l.amend(func(b *batch) error {
		b.state.checkpoint = next
		b.state.journal -= c.state.journal
		return nil
	})
}

// holds reports whether a segment is needed to rebuild the index.
func (c checkpoint) holds(id format.SegmentID) bool {
	switch id.Kind {
	case format.KindJournal:
		return id.Compare(c.base.Segment) >= 0
	case format.KindCheckpoint:
		return id.Compare(c.first) >= 0 && id.Compare(c.last.Segment) <= 0
	}
	return id.Kind == format.KindKeys
}
