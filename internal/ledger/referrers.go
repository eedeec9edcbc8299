package ledger

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// bucketSide keeps the index of referrers to a small part of the map, and a bucket
// quick to search.
const bucketSide = 16

// A bucket is some keys that tend to be written together: the first chunks of
// bucketSide objects, or else so many later chunks of one.
type bucket struct {
	snapshot SnapshotID
	object   uint64
	chunk    uint32
}

// bucketOf takes the key of a chunk, or of a chunk's undo entry.
func bucketOf(key string) bucket {
	snapshot, inner := splitUndoKey(key)
	object, start := splitChunkKey(inner)
	chunk := uint32(start/chunkSize) &^ (bucketSide - 1)
	if chunk == 0 {
		object &^= bucketSide - 1
	}
	return bucket{snapshot, object, chunk}
}

func (b bucket) compare(other bucket) int {
	return cmp.Or(cmp.Compare(b.snapshot, other.snapshot), cmp.Compare(b.object, other.object), cmp.Compare(b.chunk, other.chunk))
}

func (b bucket) inState(key string) string {
	if b.snapshot == Live {
		return key
	}
	return undoKey(b.snapshot, key)
}

// each visits the bucket's entries.
func (b bucket) each(s index.Scanner, visit func(key string, value []byte) error) (err error) {
	for from := chunkKey(b.object, int64(b.chunk)*chunkSize); from != "" && err == nil; {
		start := from
		from = ""
		scanErr := s.Scan(b.inState(chunkPrefix), b.inState(start), func(key string, value []byte) bool {
			in := bucketOf(key)
			if in == b {
				err = visit(key, value)
				return err == nil
			}
			if b.chunk == 0 && in.object-b.object < bucketSide-1 { // past the start of a large object
				from = chunkKey(in.object+1, 0)
			}
			return false
		})
		err = cmp.Or(err, scanErr)
	}
	return err
}

// A referrer says that a bucket has referred to a segment. It stays until that is dropped.
type referrer struct {
	segment format.SegmentID
	bucket
}

func referrersPrefix(id format.SegmentID) string { return string(id.Append([]byte(referrerPrefix))) }

func (r referrer) key() string {
	b := r.segment.Append(append(make([]byte, 0, 32), referrerPrefix...))
	b = binary.BigEndian.AppendUint32(b, uint32(r.snapshot))
	return string(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(b, r.object), r.chunk))
}

// eachReferrer visits the keys with extents in some segments, and may visit others.
func (c readView) eachReferrer(ctx context.Context, ids []format.SegmentID, visit func(key string, extents chunk) error) error {
	buckets := map[bucket]bool{}
	for _, id := range ids {
		prefix := referrersPrefix(id)
		if err := index.Each(c.view, prefix, func(key string, _ []byte) error {
			r := wire.NewReader([]byte(key[len(prefix):]))
			buckets[bucket{SnapshotID(r.U32()), r.U64(), r.U32()}] = true
			return nil
		}); err != nil {
			return err
		}
	}
	for _, b := range slices.SortedFunc(maps.Keys(buckets), bucket.compare) {
		if err := cmp.Or(ctx.Err(), b.each(c.view, withExtents(visit))); err != nil {
			return err
		}
	}
	return nil
}

// findLive returns the live bytes of some segments, and corrects their counts. It fails
// unless it has found exactly the extents that were counted, and then rebuilds the index.
func (l *Ledger) findLive(ctx context.Context, ids []format.SegmentID) (liveSet, error) {
	c, err := l.takeReadView(false, ids...)
	if err != nil {
		return nil, err
	}
	defer c.view.Close()
	live, left := liveSet{}, maps.Clone(c.counts)
	err = c.eachReferrer(ctx, ids, func(key string, extents chunk) error {
		hash := xxhash.Sum64String(key)
		for _, e := range extents {
			if _, wanted := left[e.frame.Segment]; wanted {
				uncount(left, reference{e, hash})
				live.add(e)
			}
		}
		return nil
	})
	if err == nil {
		err = l.checkCounted(left)
	}
	if err != nil {
		return nil, err
	}
	live.merge()
	l.committing.Lock()
	defer l.committing.Unlock()
	var corrected []index.Entry
	for id, then := range c.counts {
		if now, missed := l.live.segments[id].liveCount, live.bytes(id)-then.sure; missed != 0 {
			now.sure = min(now.sure+missed, now.referenced)
			corrected = append(corrected, l.live.setCount(id, now))
		}
	}
	if len(corrected) > 0 {
		l.annotate(corrected)
	}
	return live, nil
}

func uncount(counts map[format.SegmentID]liveCount, r reference) {
	count := counts[r.frame.Segment]
	count.remove(r)
	counts[r.frame.Segment] = count
}

// checkCounted is given counts from which all the extents that were found have been taken.
func (l *Ledger) checkCounted(left map[format.SegmentID]liveCount) error {
	for id, count := range left {
		if !count.dead() {
			return l.distrust(fmt.Errorf("%w: it has other extents in %s than were counted", errWrongIndex, id))
		}
	}
	return nil
}

// forgetReferrers has apply delete those of dead segments from the index. It comes before
// the drop, or a crash could leave them for good.
func (l *Ledger) forgetReferrers(ids []format.SegmentID, apply func([]index.Entry)) error {
	var gone []index.Entry
	flush := func() {
		apply(gone)
		l.index.Wait()
		gone = nil
	}
	defer flush()
	for _, id := range ids {
		if err := index.Each(l.index, referrersPrefix(id), func(key string, _ []byte) error {
			if gone = append(gone, index.Entry{Key: key}); len(gone) == keysPerCommit {
				flush()
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}
