package ledger

import (
	"cmp"
	"maps"
	"slices"
	"sort"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

// scatteredAt is how many breaks make a chunk worth putting in order. That takes 16
// scattered pages, so each is copied along with at most 15 others.
const scatteredAt = 32

// roomToReorder reports whether a round would leave writers most of the free space. It
// frees nothing until compaction has followed it.
func (l *Ledger) roomToReorder() bool {
	space := l.Space()
	return space.Free >= max(min(space.Total/16, 4*roundBytes), 4*chunkSize)
}

// A reordering copies the bytes of scattered chunks in the order of their files.
type reordering struct {
	*job
	from     string // the next key to look at, or "" at the end
	measured map[format.SegmentID]bool
}

// reorder reports whether it has copied some chunks and had no room for the others.
func (j *job) reorder() (more bool, err error) {
	l := j.ledger
	if l.fleet.Held() || !l.history.settled() || !l.roomToReorder() {
		return false, nil
	}
	var chunks int64
	if err := index.Each(l.index, scatteredPrefix, func(string, []byte) error {
		chunks++
		return j.ctx.Err()
	}); err != nil {
		return false, err
	}
	if chunks == 0 {
		return false, nil
	}
	j.expect(chunks * chunkSize)
	r := &reordering{job: j, from: scatteredPrefix, measured: map[format.SegmentID]bool{}}
	for r.from != "" && !j.enough() {
		if !l.roomToReorder() {
			return true, nil
		}
		if err := j.inTurn(r.round); err != nil {
			return false, err
		}
	}
	return false, nil
}

// A scattered is a chunk with its key.
type scattered struct {
	key string
	chunk
}

func (r *reordering) round() error {
	l := r.ledger
	if l.fleet.Held() {
		return fleet.ErrHeld
	}
	chunks, err := r.next(min(roundBytes, l.Space().Free/4))
	if err != nil {
		return err
	}
	shared, err := r.sharedSegments(chunks)
	if err != nil {
		return err
	}
	m, taken := r.newMover(), map[format.Frame]spans{}
	var keys []string
	var unmarked []index.Entry
	for _, c := range chunks {
		keys, unmarked = append(keys, c.key), append(unmarked, index.Entry{Key: scatteredPrefix + c.key})
		if err := cmp.Or(m.copyInOrder(strays(c.chunk, shared), taken), r.copied(c.bytes())); err != nil {
			return err
		}
	}
	if err := m.commit(keys); err != nil {
		return err
	}
	// Those that stay scattered would be no better for another try.
	l.committing.Lock()
	defer l.committing.Unlock()
	l.annotate(unmarked)
	return nil
}

// next returns the chunks for a round of so many bytes.
func (r *reordering) next(bytes int64) (chunks []scattered, err error) {
	c, err := r.ledger.takeReadView(false)
	if err != nil {
		return nil, err
	}
	defer c.view.Close()
	from, pieces := r.from, 0
	r.from = ""
	scanErr := c.view.Scan(scatteredPrefix, from, func(mark string, _ []byte) bool {
		if bytes <= 0 && len(chunks) > 0 || pieces >= roundPieces {
			r.from = mark
			return false
		}
		next := scattered{key: mark[len(scatteredPrefix):]}
		var value []byte
		if value, err = c.view.Get(next.key); err == nil {
			next.chunk, err = decodeChunk(value)
		}
		chunks, bytes, pieces = append(chunks, next), bytes-next.bytes(), pieces+len(next.chunk)+1
		return err == nil
	})
	return chunks, cmp.Or(err, scanErr)
}

// sharedSegments returns those of the chunks' segments in which extents may share bytes.
func (r *reordering) sharedSegments(chunks []scattered) (map[format.SegmentID]bool, error) {
	l, shared := r.ledger, map[format.SegmentID]bool{}
	for _, c := range chunks {
		for _, e := range c.chunk {
			shared[e.frame.Segment] = true
		}
	}
	narrow := func() {
		l.committing.Lock()
		defer l.committing.Unlock()
		maps.DeleteFunc(shared, func(id format.SegmentID, _ bool) bool { return !l.live.segments[id].maybeShared() })
	}
	narrow()
	unsure := slices.DeleteFunc(slices.Collect(maps.Keys(shared)), func(id format.SegmentID) bool { return r.measured[id] })
	for some := range slices.Chunk(unsure, 8) {
		if _, err := l.findLive(r.ctx, some); err != nil {
			return nil, err
		}
		for _, id := range some {
			r.measured[id] = true
		}
	}
	narrow()
	return shared, nil
}

// strays returns the extents of a chunk that are worth moving. A frame that holds a good
// part of it reads well as it is, and if it is shared, another file may be in its order.
func strays(c chunk, shared map[format.SegmentID]bool) chunk {
	inFrame := map[format.Frame]uint32{}
	for _, e := range c {
		inFrame[e.frame] += e.size
	}
	c = slices.DeleteFunc(slices.Clone(c), func(e extent) bool { return shared[e.frame.Segment] && inFrame[e.frame] >= chunkSize/4 })
	if c.breaks() < scatteredAt/4 {
		return nil
	}
	return c
}

// copyInOrder copies those bytes of a chunk that have not been taken yet, unless some
// cannot be read.
func (m *mover) copyInOrder(c chunk, taken map[format.Frame]spans) error {
	buf := buffer.Get(chunkSize)
	defer buf.Release()
	var pieces []piece
	for _, e := range c {
		taken[e.frame] = taken[e.frame].claim(span{e.off, e.off + e.size}, func(s span) {
			pieces = append(pieces, piece{e.frame, int(s.from), buf.B[e.at+s.from-e.off:][:s.to-s.from]})
		})
	}
	if readable := m.ledger.fill(pieces) == nil; readable {
		for _, p := range pieces {
			m.add(p.frame, uint32(p.off), p.out)
		}
	}
	return m.flushIfFull()
}

// spareOthers leaves in place the bytes whose move would cut another file to pieces. A
// snapshot puts up with more, since it is read less.
func (m *mover) spareOthers(known []string) error {
	return m.ledger.eachForwarded(m.forward, known, func(key string, extents chunk) error {
		cuts, from := 0, []format.Frame(nil)
		for _, e := range extents {
			if n := len(m.forward.apply(chunk{e})) - 1; n > 0 {
				cuts, from = cuts+n, append(from, e.frame)
			}
		}
		if len(extents)+cuts > maxExtents || isChunkKey(key) && cuts > scatteredAt/4 {
			for _, f := range from {
				delete(m.forward, f)
			}
		}
		return nil
	})
}

// claim adds a span to ones that are in order, and calls fresh with its parts that they lacked.
func (s spans) claim(wanted span, fresh func(span)) spans {
	i := sort.Search(len(s), func(i int) bool { return s[i].to > wanted.from })
	for ; wanted.from < wanted.to; i++ {
		if i == len(s) || s[i].from > wanted.from {
			part := wanted
			if i < len(s) {
				part.to = min(wanted.to, s[i].from)
			}
			s = slices.Insert(s, i, part)
			fresh(part)
		}
		wanted.from = s[i].to
	}
	return s
}
