package ledger

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/format"
)

// These bound the commits that compaction and snapshot removal make, for which an
// fsync may have to wait.
const (
	keysPerCommit    = 1024
	extentsPerCommit = 16 << 10
)

// A mover packs live bytes of old frames into new ones, for one round.
type mover struct {
	job     *job
	ledger  *Ledger
	forward forwarding
	bufs    []*buffer.Buffer // frames to be written; the last may have room
	moves   []move
	size    int
	copied  int64
	pieces  int
}

type move struct {
	from format.Frame
	buf  int
	to   extent // at is the old offset, and the frame is not known yet
}

func (j *job) newMover() *mover {
	return &mover{job: j, ledger: j.ledger, forward: forwarding{}, size: j.ledger.store.FrameSize()}
}

func (m *mover) full() bool { return m.copied >= roundBytes || m.pieces >= roundPieces }

// copySegment goes on with a victim, and reports whether the round was full before its
// end. Bytes that cannot be read stay where they are, and so keep their segment.
func (m *mover) copySegment(v *victim, live map[format.Frame]spans) (more bool, err error) {
	for _, f := range slices.SortedFunc(maps.Keys(live), format.Frame.Compare) {
		if f.Offset < v.from {
			continue
		}
		if m.full() {
			return true, nil
		}
		if err := m.copyFrame(f, live[f]); err != nil {
			return false, err
		}
		if err := m.job.copied(live[f].bytes()); err != nil {
			return false, err
		}
		v.from = f.Offset + 1
	}
	return false, nil
}

// commit stores the rest, and commits the new addresses. Unless it is nil, known has in
// order the keys whose bytes were copied, and others are sought only in shared segments.
func (m *mover) commit(known []string) error {
	if err := m.write(len(m.bufs)); err != nil || len(m.forward) == 0 {
		return err
	}
	for _, moves := range m.forward {
		slices.SortFunc(moves, func(a, b extent) int { return cmp.Compare(a.at, b.at) })
	}
	if known != nil {
		if err := m.spareOthers(known); err != nil {
			return err
		}
	}
	// A backup taken during a hold could get this commit, but not the frames that it names.
	return m.ledger.fleet.UnlessHeld(func() error { return m.ledger.redirect(m.forward, known) })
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
	m.copied, m.pieces = m.copied+int64(len(data)), m.pieces+1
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
func (l *Ledger) redirect(fw forwarding, known []string) error {
	install := func(fw forwarding) {
		l.committing.Lock()
		defer l.committing.Unlock()
		l.mu.Lock()
		defer l.mu.Unlock()
		l.forward = fw
	}
	install(fw)
	defer install(nil)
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
	err := l.eachForwarded(fw, known, func(key string, extents chunk) error {
		if !fw.affects(extents) {
			return nil
		}
		keys = append(keys, key)
		size += len(extents)
		if size < extentsPerCommit && len(keys) < keysPerCommit {
			return nil
		}
		return touch()
	})
	if err != nil {
		return err
	}
	return touch()
}

// eachForwarded visits the committed keys that may refer to bytes which have been copied.
// It takes no context: stopping half way would leave shared bytes stored twice.
func (l *Ledger) eachForwarded(fw forwarding, known []string, visit func(key string, extents chunk) error) error {
	sources := map[format.SegmentID]bool{}
	for f := range fw {
		sources[f.Segment] = true
	}
	search := slices.Collect(maps.Keys(sources))
	c, err := l.takeReadView(false, search...)
	if err != nil {
		return err
	}
	defer c.view.Close()
	for _, key := range known {
		value, err := c.view.Get(key)
		if err := cmp.Or(err, withExtents(visit)(key, value)); err != nil {
			return err
		}
	}
	if known != nil {
		search = slices.DeleteFunc(search, func(id format.SegmentID) bool { return !c.counts[id].maybeShared() })
	}
	return c.eachReferrer(context.Background(), search, func(key string, extents chunk) error {
		if _, done := slices.BinarySearch(known, key); done {
			return nil
		}
		return visit(key, extents)
	})
}
