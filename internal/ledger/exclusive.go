package ledger

import (
	"cmp"
	"context"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

// Exclusive returns, for each snapshot, the bytes of data that only it keeps.
func (l *Ledger) Exclusive(ctx context.Context) (map[SnapshotID]int64, error) {
	c, err := l.takeReadView(false)
	if err != nil { // the answer is needed most when the nodes are too full for a commit
		c = l.lastReadView()
	}
	defer c.view.Close()
	edges := map[format.Frame][]edge{}
	note := func(e extent, owner SnapshotID) {
		edges[e.frame] = append(edges[e.frame], edge{e.off, owner, +1}, edge{e.off + e.size, owner, -1})
	}
	for _, s := range c.snapshots {
		if err := c.scanExtents(ctx, undoKey(s.ID, chunkPrefix), func(key string, extents chunk) error {
			viewers, err := c.viewers(key)
			for _, e := range extents {
				if len(viewers) == 1 {
					note(e, viewers[0])
				} else if len(viewers) > 1 {
					note(e, Live) // as an owner, Live also stands for "shared"
				}
			}
			return err
		}); err != nil {
			return nil, err
		}
	}
	exclusive := map[SnapshotID]int64{}
	if len(edges) == 0 {
		return exclusive, nil
	}
	err = c.scanExtents(ctx, chunkPrefix, func(_ string, extents chunk) error {
		for _, e := range extents {
			if edges[e.frame] != nil {
				note(e, Live)
			}
		}
		return nil
	})
	for _, list := range edges {
		addSoleOwners(exclusive, list)
	}
	delete(exclusive, Live)
	return exclusive, err
}

// scanExtents visits the chunks under a prefix. It reads far less than walk, and
// checks no digest, so it must not decide what is deleted.
func (c readView) scanExtents(ctx context.Context, prefix string, fn func(key string, extents chunk) error) error {
	return index.Each(c.view, prefix, withExtents(func(key string, extents chunk) error {
		return cmp.Or(ctx.Err(), fn(key, extents))
	}))
}

// An edge is where in a frame an owner's extent starts or ends.
type edge struct {
	off   uint32
	owner SnapshotID
	step  int32
}

// addSoleOwners credits each stretch of one frame that has just one owner.
func addSoleOwners(bytes map[SnapshotID]int64, edges []edge) {
	slices.SortFunc(edges, func(a, b edge) int { return cmp.Compare(a.off, b.off) })
	open := map[SnapshotID]int32{}
	var from uint32
	for _, e := range edges {
		if len(open) == 1 {
			for owner := range open {
				bytes[owner] += int64(e.off - from)
			}
		}
		from = e.off
		open[e.owner] += e.step
		if open[e.owner] == 0 {
			delete(open, e.owner)
		}
	}
}

// viewers returns the states that read an entry: its own, and each snapshot
// before that back to one with an entry for the same key. For a live entry it
// returns only Live.
func (c readView) viewers(key string) ([]SnapshotID, error) {
	id, inner := splitUndoKey(key)
	if id == Live {
		return []SnapshotID{Live}, nil
	}
	var viewers []SnapshotID
	for _, s := range slices.Backward(c.snapshots) {
		if s.ID < id {
			if entry, err := c.view.Get(undoKey(s.ID, inner)); entry != nil || err != nil {
				return viewers, err
			}
		}
		if s.ID <= id && !s.deleted() {
			viewers = append(viewers, s.ID)
		}
	}
	return viewers, nil
}
