package ledger

import "context"

// Maintain is one look of the background worker.
func (l *Ledger) Maintain(ctx context.Context, idle bool) error {
	if idle {
		return l.maintain(ctx, reorderAfter)
	}
	return l.maintain(ctx, 0)
}

// CompactAsIfBusy is the pass that a busy volume makes once it has much garbage.
func (l *Ledger) CompactAsIfBusy(ctx context.Context) error {
	j := l.newJob(ctx, &l.compacting, nil)
	defer j.end()
	return j.compact(policy{keep: keepBusy})
}

// ExtentsAt counts the extents of the chunk at an offset of an object.
func (r *Reader) ExtentsAt(object uint64, off int64) (int, error) {
	c, err := r.chunk(chunkKey(object, off))
	return len(c), err
}

// BreaksIn counts the places where the bytes of an object's first chunks are not stored in order.
func (l *Ledger) BreaksIn(object uint64, chunks int64) (n int, err error) {
	err = l.View(Live, func(r *Reader) error {
		return r.chunks(object, 0, chunks*chunkSize, func(_ int64, c chunk) bool {
			n += c.breaks()
			return true
		})
	})
	return n, err
}

// ChunkKey is the key of an object's first chunk.
func ChunkKey(object uint64) string { return chunkKey(object, 0) }
