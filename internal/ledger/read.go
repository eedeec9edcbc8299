package ledger

import (
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/format"
)

// A piece is part of a read that comes from one frame.
type piece struct {
	frame format.Frame
	off   int
	out   []byte
}

// Read fills buf from an object, up to the size that the function gives, and
// returns the count. size runs on the same state as is read.
func (l *Ledger) Read(snap SnapshotID, object uint64, off int64, buf []byte, size func(*Reader) (int64, error)) (int, error) {
	l.activity.Add(1)
	ahead, streams := l.streams.advance(streamID{snap, object}, off, len(buf))
	var depth int
	if ahead > 0 {
		depth = l.cache.depth()
		// The streams share the cache, or each would push out the frames of the others.
		share := min(depth, max((depth+keptFrames)/streams-1, 1))
		ahead = min(ahead, int64(share*l.store.FrameSize()))
	}
	for {
		drops := l.drops.Load()
		var n int
		var pieces []piece
		err := l.View(snap, func(r *Reader) error {
			end, err := size(r)
			if err != nil || off >= end {
				return err
			}
			n = int(min(int64(len(buf)), end-off))
			if ahead > 0 {
				l.readAhead(r, object, off, min(off+ahead, end), depth)
			}
			pieces, err = r.pieces(object, off, buf[:n])
			return err
		})
		if err != nil {
			return 0, err
		}
		err = l.fill(pieces)
		if err == nil {
			return n, nil
		}
		// Compaction may have moved the bytes and deleted the old ones meanwhile.
		if l.drops.Load() == drops {
			return 0, err
		}
	}
}

// pieces fills in the holes and staged bytes, and returns what must be fetched.
func (r *Reader) pieces(object uint64, off int64, buf []byte) (pieces []piece, err error) {
	filled := 0
	err = r.chunks(object, off, off+int64(len(buf)), func(start int64, c chunk) bool {
		from, to := within(start, off, off+int64(len(buf)))
		for _, e := range chunk(nil).addRange(c, from, to) {
			at := int(start + int64(e.at) - off)
			clear(buf[filled:at])
			filled = at + int(e.size)
			if p := r.ledger.stage.pendingAt(e.frame); p != nil {
				copy(buf[at:filled], p.data[e.off:])
			} else {
				pieces = append(pieces, piece{e.frame, int(e.off), buf[at:filled]})
			}
		}
		return true
	})
	clear(buf[filled:])
	return pieces, err
}

func (l *Ledger) fill(pieces []piece) error {
	if len(pieces) <= 2 {
		for _, p := range pieces {
			if err := l.fillPiece(p); err != nil {
				return err
			}
		}
		return nil
	}
	var g errgroup.Group
	g.SetLimit(8)
	for _, p := range pieces {
		g.Go(func() error { return l.fillPiece(p) })
	}
	return g.Wait()
}

func (l *Ledger) fillPiece(p piece) error {
	if l.cache.copy(p) {
		return nil
	}
	// Inline data has no seed, so one file of it would take as many requests as all of it.
	if p.frame.Segment.Kind == format.KindJournal && l.fleet.Connections(l.fleet.Newest()).Remote() {
		l.cache.prefetch(p.frame, l.cache.depth())
		if l.cache.copy(p) {
			return nil
		}
	}
	if err := l.store.ReadAt(p.frame, p.out, p.off); err != nil {
		if l.Outdated() && l.gone(p.frame.Segment) {
			return ErrDeleted
		}
		return fmt.Errorf("reading file data: %w", err)
	}
	// Small files are packed in the order of writing, and often read in it.
	if l.streams.walking(p) {
		l.cache.prefetch(p.frame, l.cache.depth())
	}
	return nil
}

// readAhead starts decoding the frames of which a range needs a good part.
func (l *Ledger) readAhead(r *Reader, object uint64, off, end int64, depth int) {
	needed := map[format.Frame]int{}
	// An error here will be met again by the read that it concerns.
	_ = r.chunks(object, off, end, func(start int64, c chunk) bool {
		for _, e := range c {
			if e.frame.Segment.Kind != format.KindData || start+int64(e.end()) <= off {
				continue
			}
			needed[e.frame] += int(e.size)
			if 4*needed[e.frame] >= l.store.Capacity(e.frame) {
				l.cache.prefetch(e.frame, depth)
			}
		}
		return true
	})
}
