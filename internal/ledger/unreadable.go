package ledger

import (
	"context"
	"slices"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/format"
)

// Unreadable returns the objects that have bytes in the given segments which
// cannot be read. One that is also live is not listed for snapshots.
func (l *Ledger) Unreadable(ctx context.Context, segments []format.SegmentID) (map[SnapshotID][]uint64, error) {
	j, lost := l.newUrgentJob(ctx, nil), map[SnapshotID][]uint64{}
	defer j.end()
	for _, id := range segments {
		// In turn, so that nothing moves meanwhile.
		if err := j.inTurn(func() error { return l.unreadableIn(ctx, id, lost) }); err != nil {
			return nil, err
		}
	}
	for id, objects := range lost {
		slices.Sort(objects)
		lost[id] = slices.Compact(objects)
	}
	return lost, nil
}

func (l *Ledger) unreadableIn(ctx context.Context, id format.SegmentID, lost map[SnapshotID][]uint64) error {
	if _, needed := l.fleet.Segment(id); !needed {
		return nil
	}
	c, err := l.takeReadView(false)
	if err != nil {
		return err
	}
	defer c.view.Close()
	buf := buffer.Get(chunkSize)
	defer buf.Release()
	return c.eachReferrer(ctx, []format.SegmentID{id}, func(key string, extents chunk) error {
		if !slices.ContainsFunc(extents, func(e extent) bool {
			return e.frame.Segment == id && l.store.ReadAt(e.frame, buf.B[:e.size], int(e.off)) != nil
		}) {
			return nil
		}
		_, inner := splitUndoKey(key)
		object, _ := splitChunkKey(inner)
		viewers, err := c.viewers(key)
		for _, id := range viewers {
			lost[id] = append(lost[id], object)
		}
		return err
	})
}
