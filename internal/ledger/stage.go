package ledger

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/format"
)

const (
	stageLimit = 48 << 20 // written data that may wait in memory
	batchBytes = 16 << 20 // data between two syncs of the bulk log
	// maxInline is the most file data that goes inline in a commit. More is worth
	// a frame of the bulk log and the second sync.
	maxInline = 256 << 10
	flushers  = 2
)

type frameState uint8

const (
	frameOpen frameState = iota
	frameQueued
	frameWriting
	frameDurable
	frameDiscarded
)

// A pendingFrame holds written bytes until they are stored as a frame. Meanwhile
// extents name it by a placeholder address, since a retry would change the real one.
type pendingFrame struct {
	id    uint32
	state frameState
	buf   *buffer.Buffer // nil once it is durable or discarded
	data  []byte
	frame format.Frame
}

func (p *pendingFrame) full() bool { return len(p.data) == cap(p.data) }

// The stage is guarded by Ledger.mu.
type stage struct {
	frames    map[uint32]*pendingFrame
	open      *pendingFrame
	queued    []*pendingFrame // since the last commit began, and those that it left
	committed []*pendingFrame // of the last commit; dirty chunks may still name them
	lastID    uint32
	bytes     int64 // not yet durable
	memory    int64
	limit     int64
	stalled   error // why writing failed last time
	halted    bool
}

func placeholder(id uint32) format.Frame { return format.Frame{Segment: format.SegmentID{Seq: id}} }

func (s *stage) pendingAt(f format.Frame) *pendingFrame {
	if f.Segment.Epoch != 0 {
		return nil
	}
	return s.frames[f.Segment.Seq]
}

// stageBytes copies data to the stage and returns its extents, starting at at.
// The caller holds l.mu.
func (l *Ledger) stageBytes(at uint32, data []byte) (c chunk) {
	s := &l.stage
	for len(data) > 0 {
		if s.open == nil {
			size := l.store.FrameSize()
			s.lastID++
			s.open = &pendingFrame{id: s.lastID, buf: buffer.Get(size)}
			s.open.data = s.open.buf.B[:0:size]
			s.frames[s.lastID] = s.open
			s.memory += int64(size)
			s.limit = max(stageLimit, 4*int64(size))
		}
		p := s.open
		n := min(len(data), cap(p.data)-len(p.data))
		c = append(c, extent{at, uint32(n), placeholder(p.id), uint32(len(p.data))})
		p.data = append(p.data, data[:n]...)
		s.bytes += int64(n)
		at += uint32(n)
		data = data[n:]
		if p.full() {
			s.queueOpen()
			l.changed.Broadcast()
		}
	}
	return c
}

func (s *stage) queueOpen() {
	if s.open != nil {
		s.open.state = frameQueued
		s.queued = append(s.queued, s.open)
		s.open = nil
	}
}

func (s *stage) release(p *pendingFrame, state frameState) {
	s.bytes -= int64(len(p.data))
	s.memory -= int64(cap(p.data))
	p.buf.Release()
	p.buf, p.data, p.state = nil, nil, state
}

// take marks as being written a batch of the queued frames that pass a test.
func take(frames []*pendingFrame, wanted func(*pendingFrame) bool) (batch []*pendingFrame) {
	size := 0
	for _, p := range frames {
		if p.state == frameQueued && wanted(p) && (size == 0 || size+len(p.data) <= batchBytes) {
			p.state = frameWriting
			batch, size = append(batch, p), size+len(p.data)
		}
	}
	return batch
}

// writePending makes a batch durable. It is called with l.mu held, and lets go of
// it meanwhile.
func (l *Ledger) writePending(batch []*pendingFrame) error {
	payloads := make([][]byte, len(batch))
	for i, p := range batch {
		payloads[i] = p.data
	}
	l.mu.Unlock()
	written, err := l.store.Write(format.KindData, payloads)
	l.mu.Lock()
	for i, p := range batch {
		p.state = frameQueued
		if i < len(written) {
			l.markDurable(p, written[i])
		}
	}
	l.stage.stalled = err
	l.changed.Broadcast()
	return err
}

// markDurable needs l.mu.
func (l *Ledger) markDurable(p *pendingFrame, f format.Frame) {
	p.frame = f
	l.stage.release(p, frameDurable)
}

// flush writes full frames as they come. After a failure it leaves the retry to
// the next commit, which has someone to report to.
func (l *Ledger) flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.stage.halted {
		var batch []*pendingFrame
		if l.stage.stalled == nil {
			batch = take(l.stage.queued, (*pendingFrame).full)
		}
		if len(batch) == 0 {
			l.changed.Wait()
		} else if err := l.writePending(batch); err != nil {
			l.log.Error().Err(err).Msg("file data could not be written; it is kept in memory, and tried again")
		}
	}
}

// flushForCommit makes the needed frames durable, and discards the rest. A small
// last one is returned instead, to go inline in the commit.
func (l *Ledger) flushForCommit(frames []*pendingFrame, needed map[uint32]bool) (inline *pendingFrame, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range slices.Backward(frames) {
		if p.state == frameQueued && needed[p.id] && len(p.data) <= maxInline && !p.full() {
			inline = p
			break
		}
	}
	for {
		for _, p := range frames {
			if p.state == frameQueued && !needed[p.id] {
				l.stage.release(p, frameDiscarded)
				l.changed.Broadcast()
			}
		}
		if batch := take(frames, func(p *pendingFrame) bool { return p != inline }); len(batch) > 0 {
			if err := l.writePending(batch); err != nil {
				return nil, err
			}
		} else if slices.ContainsFunc(frames, func(p *pendingFrame) bool { return p.state == frameWriting }) {
			l.changed.Wait()
		} else {
			return inline, nil
		}
	}
}

// retire is called once the commit of the first n queued frames is durable.
func (s *stage) retire(n int) {
	for _, p := range s.committed {
		delete(s.frames, p.id)
	}
	s.committed, s.queued = s.queued[:n:n], slices.Clone(s.queued[n:])
	s.stalled = nil
}
