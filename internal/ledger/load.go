package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// load makes head the ledger's state.
func (l *Ledger) load(head format.Header, dir string) error {
	state, _, err := l.readCommit(head)
	if err != nil {
		return err
	}
	l.head, l.state = head, state
	fresh, err := l.openIndex(dir, l.stamp())
	if err != nil {
		return err
	}
	l.index.Advance(nil, l.source(head, state))
	if fresh {
		err = l.reindex()
	}
	var segments map[format.SegmentID]int64
	if err == nil {
		segments, err = l.loadTables()
	}
	if errors.Is(err, errWrongIndex) && !fresh {
		l.log.Warn().Err(err).Msg("rebuilding the index from the nodes")
		err = l.reindex()
		if err == nil {
			segments, err = l.loadTables()
		}
	}
	if err != nil {
		_ = l.index.Close(nil) // it saves nothing, and so cannot fail
		return err
	}
	l.garbage, l.metadata = l.state.garbage, l.state.tally.bytes
	l.lastPass.unsure = fresh
	l.store.SetHead(head, segments)
	return nil
}

// loadTables reads the snapshots and the segments. Files outside the segment
// table get deleted, so it must match the digest in the commit.
func (l *Ledger) loadTables() (map[format.SegmentID]int64, error) {
	records := map[format.SegmentID]segmentRecord{}
	var sum tally
	err := index.Each(l.index, segmentPrefix, func(key string, value []byte) error {
		id, record, err := parseSegment(key, value)
		records[id] = record
		sum.count(key, value, +1)
		if err != nil {
			return errWrongIndex
		}
		return nil
	})
	if errors.Is(err, errWrongIndex) || err == nil && sum.segments != l.state.tally.segments {
		err = fmt.Errorf("%w: its segment table is not that of commit %d", errWrongIndex, l.head.Number)
	}
	if err != nil {
		return nil, err
	}
	segments := make(map[format.SegmentID]int64, len(records))
	for id, record := range records {
		segments[id] = record.length
		l.fleet.SetOrigin(id, record.origin)
	}
	err = l.loadSnapshots()
	if errors.Is(err, wire.ErrMalformed) {
		err = fmt.Errorf("%w: %w", errWrongIndex, err)
	}
	return segments, err
}

// stamp names the state that the index holds. The address alone would not do:
// two copies of a volume can put different commits there.
func (l *Ledger) stamp() []byte {
	return binary.BigEndian.AppendUint64(l.head.Frame.Append(nil), l.state.tally.all)
}

func (l *Ledger) openIndex(dir string, stamp []byte) (fresh bool, err error) {
	l.index, fresh, err = index.Open(index.Options{Dir: dir, Key: l.store.IndexKey(), Log: l.log}, stamp)
	return fresh, err
}
