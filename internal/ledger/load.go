package ledger

import (
	"errors"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

// load makes head the ledger's state.
func (l *Ledger) load(head format.Header, dir string) error {
	state, _, err := l.readCommit(head)
	if err != nil {
		return err
	}
	l.head, l.state = head, state
	fresh, err := l.openIndex(dir, head.Frame.Append(nil))
	if err != nil {
		return err
	}
	if fresh {
		err = l.replay()
	}
	var segments map[format.SegmentID]int64
	if err == nil {
		segments, err = l.loadTables()
	}
	if err != nil {
		_ = l.index.Close(nil) // the next open starts afresh
		return err
	}
	l.garbage, l.metadata = l.state.garbage, l.state.tally.bytes
	l.lastPass.unsure = fresh
	l.store.Adopt(head, segments)
	return nil
}

// loadTables reads the snapshots and the segments. Files outside the segment
// table get deleted, so it is believed only if the commit vouches for it.
func (l *Ledger) loadTables() (map[format.SegmentID]int64, error) {
	segments := map[format.SegmentID]int64{}
	var sum tally
	var bad error
	err := l.index.Scan(segmentPrefix, "", func(key string, value []byte) bool {
		var id format.SegmentID
		var length int64
		id, length, bad = parseSegment(key, value)
		segments[id] = length
		sum.count(key, value, +1)
		return bad == nil
	})
	if err = errors.Join(err, bad); err == nil && sum.segments != l.state.tally.segments {
		err = errors.New("the segment table does not match the last commit")
	}
	if err == nil {
		err = l.loadSnapshots()
	}
	if err != nil {
		return nil, fmt.Errorf("the index is damaged; try again, and it will be rebuilt: %w", err)
	}
	return segments, nil
}

func (l *Ledger) openIndex(dir string, stamp []byte) (fresh bool, err error) {
	l.index, fresh, err = index.Open(index.Options{Dir: dir, Key: l.store.IndexKey(), Log: l.log}, stamp)
	return fresh, err
}
