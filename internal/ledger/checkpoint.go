package ledger

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/pace"
)

// checkpointCopies lets a checkpoint survive any bad stripe. The copies are
// chains of frames that differ only in their links. A commit names the first
// segment of the first copy and the last frame of the last, so a program that
// expects a single copy deletes neither, and reads the last.
const checkpointCopies = 2

// checkpointRoom returns the space that a checkpoint of so much metadata takes.
func checkpointRoom(metadata int64, copies int) int64 { return int64(copies) * metadata * 5 / 4 }

// checkpointAfter replaces a checkpoint, which for a writer another job may have done. It
// starts none that would fill a node, since it takes a commit to delete even a failed
// one. Where only one copy fits it writes one, which frees the journal, and safeguard
// adds the other when it can.
func (j *job) checkpointAfter(old checkpoint) error {
	l := j.ledger
	l.checkpointing.Lock()
	defer l.checkpointing.Unlock()
	now := l.counts()
	if now.checkpoint != old && j.urgent {
		return nil
	}
	if l.room() < checkpointRoom(now.metadata, checkpointCopies) {
		if err := j.dropAllDead(l.room() < checkpointRoom(now.metadata, 1)); err != nil {
			return err
		}
	}
	copies := l.copiesThatFit(now.metadata)
	if copies == 0 {
		return errNoRoom
	}
	l.unwritten.Store(checkpointRoom(now.metadata, copies) + 1)
	defer l.unwritten.Store(0)
	// It keeps to no rate, since the journal grows until it ends.
	return l.writeCheckpoint(l.newPacer(j.ctx, 0), copies)
}

func (l *Ledger) copiesThatFit(metadata int64) int {
	copies := checkpointCopies
	for copies > 0 && l.room() < checkpointRoom(metadata, copies) {
		copies--
	}
	return copies
}

// writeCheckpoint stores all entries, so that the journal up to here can go.
// Updates, commits and rounds go on meanwhile. The caller holds l.checkpointing.
func (l *Ledger) writeCheckpoint(pacer *pace.Pacer, copies int) error {
	l.store.Seal() // so that old and new share no segment
	c, err := l.takeReadView(true)
	if err != nil {
		return err
	}
	defer c.view.Close()
	if err := l.commitCheckpoint(pacer, c, copies); err != nil {
		return err
	}
	l.index.Save() // the journal that leads on from its last state is about to go
	return nil
}

// commitCheckpoint stores a read view, reads it back, and only then commits it.
func (l *Ledger) commitCheckpoint(pacer *pace.Pacer, c readView, copies int) error {
	w := &checkpointWriter{ledger: l, pacer: pacer, size: l.store.FrameSize(), numbered: copies > 1}
	for range copies {
		if err := w.writeCopy(c); err != nil {
			return fmt.Errorf("writing a checkpoint: %w", err)
		}
	}
	if err := w.readBack(); err != nil {
		return fmt.Errorf("reading a new checkpoint back: %w", err)
	}
	err := l.commitWith(func(b *batch) error {
		b.state.checkpoint = checkpoint{
			base: c.head.Frame, first: w.written[0].frame.Segment, last: w.written[len(w.written)-1].frame,
			digest: c.state.tally.all, bytes: c.state.tally.bytes,
		}
		b.state.journal -= c.state.journal
		return nil
	})
	if err == nil {
		l.suspected.Store(false)
	}
	return err
}

type checkpointWriter struct {
	ledger   *Ledger
	pacer    *pace.Pacer
	size     int // of a full frame; fixed, so that all copies are cut alike
	numbered bool
	written  []writtenPart
}

type writtenPart struct {
	frame format.Frame
	size  int
	sum   uint64
}

func (w *checkpointWriter) writeCopy(c readView) error {
	var number uint32
	payload := format.Frame{}.Append(nil)
	flush := func() error {
		if w.numbered {
			number++
		}
		f, err := w.ledger.store.WritePart(number, payload)
		if err != nil {
			return err
		}
		w.written = append(w.written, writtenPart{f, len(payload), xxhash.Sum64(payload)})
		if left := w.ledger.unwritten.Load(); left > 0 {
			w.ledger.unwritten.Store(max(left-int64(len(payload)), 1))
		}
		payload = f.Append(payload[:0])
		return w.pacer.Pace(0)
	}
	err := w.ledger.walk(context.Background(), c, func(key string, value []byte) error {
		if len(payload) > format.FrameSize && len(payload)+len(key)+len(value)+8 > w.size {
			if err := flush(); err != nil {
				return err
			}
		}
		payload = appendRecord(payload, key, value)
		return nil
	})
	if err != nil {
		return err
	}
	return flush()
}

func (w *checkpointWriter) readBack() error {
	store := w.ledger.store
	var payload []byte
	for i, part := range w.written {
		if i == 0 || part.frame.Segment != w.written[i-1].frame.Segment {
			store.Uncache(part.frame.Segment)
		}
		payload = slices.Grow(payload[:0], store.Capacity(part.frame))[:store.Capacity(part.frame)]
		err := store.ReadAt(part.frame, payload, 0)
		if err = errors.Join(err, w.pacer.Pace(0)); err != nil {
			return err
		}
		if xxhash.Sum64(payload[:part.size]) != part.sum {
			return fmt.Errorf("frame %s is not as it was written", part.frame)
		}
	}
	return nil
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
