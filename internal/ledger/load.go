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
	missed := tail{sum: state.tally}
	fresh, err := l.openIndex(dir, l.stamp(), func(stamp []byte) (found bool) {
		missed, found = l.findTail(stamp)
		return found
	})
	if err != nil {
		return err
	}
	var segments map[format.SegmentID]int64
	if !fresh {
		err = l.catchUp(missed)
	}
	l.annotate(nil)
	if !fresh && err == nil {
		segments, err = l.loadTables()
	}
	if errors.Is(err, errWrongIndex) {
		l.log.Warn().Err(err).Msg("rebuilding the index from the nodes")
		fresh = true
	}
	if fresh {
		if err = l.reindex(); err == nil {
			segments, err = l.loadTables()
		}
	}
	if err != nil {
		_ = l.index.Close(nil) // it saves nothing, and so cannot fail
		return err
	}
	l.metadata = l.state.tally.bytes
	l.store.SetHead(head, segments)
	return nil
}

// loadTables reads the snapshots and the segments. Files outside the segment
// table get deleted, so it must match the digest in the commit.
func (l *Ledger) loadTables() (map[format.SegmentID]int64, error) {
	segments, origins := map[format.SegmentID]int64{}, map[format.SegmentID]format.Origin{}
	var sum tally
	err := index.Each(l.index, segmentPrefix, func(key string, value []byte) error {
		id, record, err := parseSegment(key, value)
		segments[id] = record.length
		if record.origin != (format.Origin{}) {
			origins[id] = record.origin
		}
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
	for id, length := range segments {
		l.live.setSize(id, l.capacity(id, length))
	}
	for id, origin := range origins {
		l.fleet.SetOrigin(id, origin)
	}
	err = l.loadSnapshots()
	if errors.Is(err, wire.ErrMalformed) {
		err = fmt.Errorf("%w: %w", errWrongIndex, err)
	}
	return segments, err
}

// stamp names the state that the index holds. The address alone would not do:
// two copies of a volume can put different commits there.
func (l *Ledger) stamp() []byte { return stampOf(l.head, l.state) }

func stampOf(commit format.Header, state summary) []byte {
	return binary.BigEndian.AppendUint64(commit.Frame.Append(nil), state.tally.all)
}

func (l *Ledger) openIndex(dir string, stamp []byte, earlier func([]byte) bool) (fresh bool, err error) {
	l.live = newLiveTable()
	l.deriver = newDeriver(l.live)
	l.index, fresh, err = index.Open(index.Options{Dir: dir, Key: l.store.IndexKey(), Log: l.log, Earlier: earlier}, stamp)
	return fresh, err
}
