package ledger

import (
	"context"
	"errors"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// A cut is the state as of one commit.
type cut struct {
	view      *index.View
	head      format.Header
	state     summary
	snapshots []Snapshot
	garbage   int64
}

// cut commits what is pending, or with always commits in any case, and returns
// the resulting state. The caller closes the view.
func (l *Ledger) cut(always bool) (cut, error) {
	l.committing.Lock()
	defer l.committing.Unlock()
	l.mu.RLock()
	pending, garbage := l.version > l.committed || len(l.stage.sealed) > 0, l.garbage
	l.mu.RUnlock()
	if always || pending {
		if err := l.commit(nil); err != nil {
			return cut{}, err
		}
	}
	return cut{l.index.View(), l.head, l.state, l.snapshots, garbage}, nil
}

// walk calls fn for every entry, and fails unless they are exactly those that
// the commit vouches for.
func (l *Ledger) walk(ctx context.Context, c cut, fn func(key string, value []byte) error) error {
	var sum tally
	var stopped error
	seen := 0
	err := c.view.Scan("", "", func(key string, value []byte) bool {
		sum.count(key, value, +1)
		if seen++; seen%1024 == 0 {
			stopped = ctx.Err()
		}
		if stopped == nil {
			stopped = fn(key, value)
		}
		return stopped == nil
	})
	switch {
	case stopped != nil:
		return stopped
	case err != nil:
		return l.distrust(err)
	case sum != c.state.tally:
		return l.distrust(fmt.Errorf("it does not match the digest in commit %d", c.head.Number))
	}
	return nil
}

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

// readCheckpoint returns a function that yields the entries a frame at a time,
// and then nothing.
func (l *Ledger) readCheckpoint(c checkpoint) (func() ([]index.Entry, error), error) {
	var frames []format.Frame // newest first
	for f := c.last; !f.IsZero(); {
		frames = append(frames, f)
		link := make([]byte, format.FrameSize)
		if err := l.store.ReadAt(f, link, 0); err != nil {
			return nil, fmt.Errorf("the checkpoint: %w", err)
		}
		previous := format.ReadFrame(wire.NewReader(link))
		if previous.Compare(f) >= 0 {
			return nil, fmt.Errorf("the checkpoint: %w", wire.ErrMalformed)
		}
		f = previous
	}
	var sum tally
	return func() (entries []index.Entry, err error) {
		for len(entries) == 0 && len(frames) > 0 {
			payload, err := l.store.ReadFrame(frames[len(frames)-1])
			if err == nil {
				_, entries, err = parseCheckpointFrame(payload)
			}
			if err != nil {
				return nil, fmt.Errorf("the checkpoint: %w", err)
			}
			frames = frames[:len(frames)-1]
		}
		for _, e := range entries {
			sum.count(e.Key, e.Value, +1)
		}
		if len(frames) == 0 && sum.all != c.digest {
			return nil, errors.New("the checkpoint does not match the digest in its commit")
		}
		return entries, nil
	}, nil
}
