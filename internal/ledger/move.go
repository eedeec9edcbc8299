package ledger

import (
	"context"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/format"
)

// keysPerCommit bounds the commits that compaction and snapshot removal make.
const keysPerCommit = 4096

// A mover packs the live bytes of old frames into new ones.
type mover struct {
	ledger  *Ledger
	forward forwarding
	bufs    []*buffer.Buffer // frames to be written; the last may have room
	moves   []move
	size    int
}

type move struct {
	from format.Frame
	buf  int
	to   extent // at is the old offset, and the frame is not known yet
}

// move copies the live bytes out of segments and commits their new addresses.
// Bytes that cannot be read stay where they are, and so keep their segment. It
// stops early if writers take the room, and returns how many segments it tried.
// The caller holds l.maintenance.
func (l *Ledger) move(ctx context.Context, live liveSet, victims []format.SegmentID, moved func(int64)) (tried int, err error) {
	m := &mover{ledger: l, forward: forwarding{}, size: l.store.FrameSize()}
	for _, id := range victims {
		if l.room() < m.held()+live.bytes(id) {
			break
		}
		for _, f := range slices.SortedFunc(maps.Keys(live[id]), format.Frame.Compare) {
			if err := ctx.Err(); err != nil {
				return 0, err
			}
			if err := m.copyFrame(f, live[id][f]); err != nil {
				return 0, err
			}
			moved(live[id][f].bytes())
		}
		tried++
	}
	if err := m.write(len(m.bufs)); err != nil || len(m.forward) == 0 {
		return tried, err
	}
	// A backup taken during a hold could get this commit, but not the frames that it names.
	return tried, l.fleet.UnlessHeld(func() error { return l.redirect(ctx, m.forward) })
}

// held returns the bytes that are yet to be written.
func (m *mover) held() (bytes int64) {
	for _, buf := range m.bufs {
		bytes += int64(len(buf.B))
	}
	return bytes
}

func (m *mover) copyFrame(f format.Frame, live spans) error {
	store := m.ledger.store
	first, last := live[0].from, live[len(live)-1].to
	whole := buffer.Get(int(last))
	defer whole.Release()
	// One read serves if it works, and if it is not mostly of dead bytes.
	if int64(last-first) <= 4*live.bytes()+int64(len(live))*8*PageSize && store.ReadAt(f, whole.B[first:], int(first)) == nil {
		for _, s := range live {
			m.add(f, s.from, whole.B[s.from:s.to])
		}
		return m.flushIfFull()
	}
	scheme := m.ledger.fleet.SchemeOf(f.Segment)
	if scheme == nil {
		return nil
	}
	g := scheme.Geometry(f.Segment.Kind)
	for _, s := range live {
		for from, to := s.from, uint32(0); from < s.to; from = to {
			to = min(s.to, uint32(g.StripeEnd(int(from))))
			if store.ReadAt(f, whole.B[from:to], int(from)) == nil {
				m.add(f, from, whole.B[from:to])
			}
		}
	}
	return m.flushIfFull()
}

func (m *mover) add(f format.Frame, off uint32, data []byte) {
	for len(data) > 0 {
		if len(m.bufs) == 0 || len(m.bufs[len(m.bufs)-1].B) == m.size {
			buf := buffer.Get(m.size)
			buf.B = buf.B[:0]
			m.bufs = append(m.bufs, buf)
		}
		buf := m.bufs[len(m.bufs)-1]
		n := min(len(data), m.size-len(buf.B))
		m.moves = append(m.moves, move{f, len(m.bufs) - 1, extent{at: off, size: uint32(n), off: uint32(len(buf.B))}})
		buf.B = append(buf.B, data[:n]...)
		off, data = off+uint32(n), data[n:]
	}
}

func (m *mover) flushIfFull() error {
	if full := len(m.bufs) - 1; full*m.size >= batchBytes {
		return m.write(full)
	}
	return nil
}

// write makes the first n frames durable.
func (m *mover) write(n int) error {
	payloads := make([][]byte, n)
	for i := range payloads {
		payloads[i] = m.bufs[i].B
	}
	frames, err := m.ledger.store.Write(format.KindData, payloads)
	for _, f := range frames { // either the copy or the original will be dead
		m.ledger.addGarbage(int64(m.ledger.store.Capacity(f)))
	}
	if err != nil {
		return err
	}
	left := m.moves[:0]
	for _, mv := range m.moves {
		if mv.buf < n {
			mv.to.frame = frames[mv.buf]
			m.forward[mv.from] = append(m.forward[mv.from], mv.to)
		} else {
			mv.buf -= n
			left = append(left, mv)
		}
	}
	for _, buf := range m.bufs[:n] {
		buf.Release()
	}
	m.moves, m.bufs = left, slices.Delete(m.bufs, 0, n)
	return nil
}

// redirect points every extent at the copies. While the table is installed,
// whatever is read or committed is forwarded, so updates need not wait.
func (l *Ledger) redirect(ctx context.Context, fw forwarding) error {
	install := func(fw forwarding) {
		l.committing.Lock()
		defer l.committing.Unlock()
		l.mu.Lock()
		defer l.mu.Unlock()
		l.forward = fw
	}
	install(fw)
	defer install(nil)
	c, err := l.takeReadView(false)
	if err != nil {
		return err
	}
	defer c.view.Close()
	var keys []string
	var size int
	touch := func() error {
		err := l.commitWith(func(b *batch) error {
			for _, key := range keys {
				if err := b.touch(key); err != nil {
					return err
				}
			}
			return nil
		})
		keys, size = nil, 0
		l.index.Wait()
		return err
	}
	if err := l.walk(ctx, c, withExtents(func(key string, extents chunk) error {
		if !fw.affects(extents) {
			return nil
		}
		keys = append(keys, key)
		size += len(extents)
		if size < 8*keysPerCommit {
			return nil
		}
		return touch()
	})); err != nil {
		return err
	}
	return touch()
}
