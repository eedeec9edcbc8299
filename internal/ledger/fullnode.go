package ledger

import "errors"

// A full node fails a write, so that protection never shrinks unseen. But only a
// commit can free its space. So the commits and the compaction that lead there may
// leave it out, and it catches up afterwards. No new data is admitted meanwhile.

// markFreeing returns a function to call when the commit of a version has ended.
// The caller holds l.committing and l.mu.
func (l *Ledger) markFreeing(version uint64) (done func()) {
	hasRemoval, onlyOurs := l.removedAt > l.committed, version == l.committed
	if hasRemoval || onlyOurs {
		return l.fleet.Freeing()
	}
	return func() {}
}

// despiteFullNodes runs a compaction again without the nodes that leave it no room.
func (l *Ledger) despiteFullNodes(compact func() error) error {
	defer l.fleet.Freeing()()
	err := despiteWrongIndex(compact)
	if errors.Is(err, errNoRoom) && l.fleet.LeaveOutFull(l.roomToCompact()) {
		err = compact()
	}
	return err
}

// roomToCompact returns enough to copy any one segment and to write a checkpoint.
func (l *Ledger) roomToCompact() (bytes int64) {
	for _, s := range l.fleet.Segments() {
		bytes = max(bytes, l.capacity(s))
	}
	return bytes + l.store.SegmentSize() + l.padding() + checkpointRoom(l.waste().metadata, checkpointCopies+1)
}
