package ledger

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

// A readView is the state as of one commit.
type readView struct {
	view      *index.View
	head      format.Header
	state     summary
	snapshots []Snapshot
	counts    map[format.SegmentID]liveCount // of the segments that were asked for
}

// takeReadView commits what is pending, or with always commits in any case, and returns
// the resulting state. The caller closes the view.
func (l *Ledger) takeReadView(always bool, counted ...format.SegmentID) (readView, error) {
	l.committing.Lock()
	defer l.committing.Unlock()
	l.mu.RLock()
	pending := l.version > l.committed || len(l.stage.queued) > 0
	l.mu.RUnlock()
	if always || pending {
		if err := l.commit(nil); err != nil {
			return readView{}, err
		}
	}
	return l.viewWith(slices.Values(counted)), nil
}

// viewWith needs l.committing.
func (l *Ledger) viewWith(counted iter.Seq[format.SegmentID]) readView {
	c := readView{l.index.View(), l.head, l.state, l.snapshots, map[format.SegmentID]liveCount{}}
	for id := range counted {
		c.counts[id] = l.live.segments[id].liveCount
	}
	return c
}

// walk calls fn for every entry, and fails unless they are exactly those that
// the commit vouches for. If they are not, it rebuilds the index and returns
// errWrongIndex. The caller does not hold l.committing.
func (l *Ledger) walk(ctx context.Context, c readView, fn func(key string, value []byte) error) error {
	var sum tally
	seen := 0
	err := eachEntry(c.view, func(key string, value []byte) error {
		sum.count(key, value, +1)
		seen++
		if seen%1024 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		return fn(key, value)
	})
	if err == nil && sum != c.state.tally {
		return l.distrust(fmt.Errorf("%w: its digest is not that of commit %d", errWrongIndex, c.head.Number))
	}
	return err
}

// withExtents makes a visitor of entries that passes those with extents to fn.
func withExtents(fn func(key string, extents chunk) error) func(string, []byte) error {
	return func(key string, value []byte) error {
		_, list := extentsIn(key, value)
		if len(list) == 0 {
			return nil
		}
		extents, err := decodeChunk(list)
		if err != nil {
			return err
		}
		return fn(key, extents)
	}
}

// lastReadView returns the state as of the last commit, and writes nothing.
func (l *Ledger) lastReadView() readView {
	l.committing.Lock()
	defer l.committing.Unlock()
	return readView{view: l.index.View(), head: l.head, state: l.state, snapshots: l.snapshots}
}
