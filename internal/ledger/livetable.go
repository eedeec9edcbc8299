package ledger

import (
	"encoding/binary"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// A liveCount sums up the extents that refer to a segment. Extents may share bytes, so
// the live ones are at least sure, and at most referenced.
type liveCount struct {
	referenced, sure int64
	// digest is a sum of hashes, which is zero again only when each byte that was added
	// under a key has been taken out under it. That is the evidence for deleting a
	// segment, and for having found all its extents: a wrong index cannot give it.
	digest uint64
	top    uint64 // the highest place referred to; bytes past it are not shared yet
}

func (c liveCount) dead() bool { return c.referenced == 0 && c.digest == 0 }

func (c liveCount) maybeShared() bool { return c.sure < c.referenced }

func (c *liveCount) add(r reference) {
	c.referenced += int64(r.size)
	c.digest += r.hash()
	start := uint64(r.frame.Offset)<<32 | uint64(r.off)
	if end := start + uint64(r.size); end > c.top {
		c.sure += int64(end - max(start, c.top))
		c.top = end
	}
}

func (c *liveCount) remove(r reference) {
	c.referenced -= int64(r.size)
	c.digest -= r.hash()
	c.sure = max(c.sure-int64(r.size), 0)
}

// hash adds up to the same sum however an extent is cut.
func (r reference) hash() uint64 {
	mapping := mix(r.key^mix(uint64(r.frame.Offset)<<32|uint64(r.off-r.at))) | 1
	return mapping * (mix(uint64(r.end())) - mix(uint64(r.at)))
}

// mix is the finalizer of SplitMix64.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

func (c liveCount) value() []byte {
	if c.dead() {
		return nil
	}
	b := make([]byte, 0, 32)
	for _, v := range []uint64{uint64(c.referenced), uint64(c.sure), c.digest, c.top} {
		b = binary.BigEndian.AppendUint64(b, v)
	}
	return b
}

func readLiveCount(r *wire.Reader) liveCount {
	return liveCount{int64(r.U64()), int64(r.U64()), r.U64(), r.U64()}
}

// A segmentUse is a segment's count, and the bytes of data that its space could hold.
type segmentUse struct {
	liveCount
	size int64
}

// garbage is at least the segment's dead bytes.
func (s segmentUse) garbage() int64 { return max(s.size-s.sure, 0) }

// atMost is at least its live bytes.
func (s segmentUse) atMost() int64 { return min(s.referenced, s.size) }

func (s segmentUse) under(keep float64) bool { return float64(s.sure) < keep*float64(s.size) }

// A liveTable has the use of each segment as of the last commit. Ledger.committing guards it.
type liveTable struct {
	segments map[format.SegmentID]segmentUse
	sparse   map[format.SegmentID]bool // of file data, and some pass would empty them
	metadata map[format.SegmentID]bool // journals and checkpoints
	garbage  garbage                   // in the sparse ones
	digests  uint64
}

func newLiveTable() *liveTable {
	return &liveTable{
		segments: map[format.SegmentID]segmentUse{}, sparse: map[format.SegmentID]bool{}, metadata: map[format.SegmentID]bool{},
	}
}

func (t *liveTable) set(id format.SegmentID, change func(*segmentUse)) {
	was := t.segments[id]
	now := was
	change(&now)
	t.digests += now.digest - was.digest
	t.segments[id] = now
	if now.size == 0 && now.dead() {
		delete(t.segments, id)
	}
	if id.Kind != format.KindData {
		include(t.metadata, id, now.size > 0 && id.Kind != format.KindKeys)
		return
	}
	t.garbage.count(was, -1)
	t.garbage.count(now, +1)
	include(t.sparse, id, now.under(keepAsked))
}

func include(set map[format.SegmentID]bool, id format.SegmentID, in bool) {
	if in {
		set[id] = true
	} else {
		delete(set, id)
	}
}

// setSize is told 0 for a segment that is dropped.
func (t *liveTable) setSize(id format.SegmentID, size int64) {
	t.set(id, func(s *segmentUse) { s.size = size })
}

// setCount returns the entry that records the count in the index.
func (t *liveTable) setCount(id format.SegmentID, count liveCount) index.Entry {
	t.set(id, func(s *segmentUse) { s.liveCount = count })
	return index.Entry{Key: countKey(id), Value: count.value()}
}
