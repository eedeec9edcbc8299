package ledger

import (
	"context"
	"slices"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/format"
)

// Exclusive returns, for each snapshot, the bytes of data that only it keeps.
func (l *Ledger) Exclusive(ctx context.Context) (map[SnapshotID]int64, error) {
	c, err := l.cut(false)
	if err != nil {
		return nil, err
	}
	defer c.view.Close()
	// Live owns whatever more than one state can see.
	owners := map[format.Frame]map[SnapshotID]spans{}
	err = l.walkExtents(ctx, c, func(key string, extents chunk) error {
		seers, err := c.seers(key)
		owner := Live
		if len(seers) == 1 {
			owner = seers[0]
		}
		for _, e := range extents {
			if owners[e.frame] == nil {
				owners[e.frame] = map[SnapshotID]spans{}
			}
			owners[e.frame][owner] = owners[e.frame][owner].add(e)
		}
		return err
	})
	exclusive := map[SnapshotID]int64{}
	for _, owned := range owners {
		without := func(left SnapshotID, leave bool) int64 {
			var all spans
			for id, s := range owned {
				if id != left || !leave {
					all = append(all, s...)
				}
			}
			return all.merged().bytes()
		}
		for id := range owned {
			if id != Live {
				exclusive[id] += without(id, false) - without(id, true)
			}
		}
	}
	return exclusive, err
}

// seers returns the states that read an entry: its own, and each snapshot
// before that back to one with an entry for the same key. For a live entry it
// returns only Live.
func (c cut) seers(key string) ([]SnapshotID, error) {
	id, inner := splitUndoKey(key)
	if id == Live {
		return []SnapshotID{Live}, nil
	}
	var seers []SnapshotID
	for _, s := range slices.Backward(c.snapshots) {
		if s.ID < id {
			if entry, err := c.view.Get(undoKey(s.ID, inner)); entry != nil || err != nil {
				return seers, err
			}
		}
		if s.ID <= id && !s.deleted() {
			seers = append(seers, s.ID)
		}
	}
	return seers, nil
}

// Unreadable returns the objects that have bytes in the given segments which
// cannot be read. One that is also live is not listed for snapshots.
func (l *Ledger) Unreadable(ctx context.Context, segments []format.SegmentID) (map[SnapshotID][]uint64, error) {
	l.maintenance.Lock() // so that nothing moves meanwhile
	defer l.maintenance.Unlock()
	c, err := l.cut(false)
	if err != nil {
		return nil, err
	}
	defer c.view.Close()
	doubtful := map[format.SegmentID]bool{}
	for _, id := range segments {
		_, doubtful[id] = l.fleet.Segment(id)
	}
	buf := buffer.Get(chunkSize)
	defer buf.Release()
	lost := map[SnapshotID][]uint64{}
	err = l.walkExtents(ctx, c, func(key string, extents chunk) error {
		if !slices.ContainsFunc(extents, func(e extent) bool {
			return doubtful[e.frame.Segment] && l.store.ReadAt(e.frame, buf.B[:e.size], int(e.off)) != nil
		}) {
			return nil
		}
		_, inner := splitUndoKey(key)
		object, _ := splitChunkKey(inner)
		seers, err := c.seers(key)
		for _, id := range seers {
			lost[id] = append(lost[id], object)
		}
		return err
	})
	for id, objects := range lost {
		slices.Sort(objects)
		lost[id] = slices.Compact(objects)
	}
	return lost, err
}
