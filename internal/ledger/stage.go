package ledger

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/buffer"
	"github.com/lrcfs/lrcfs/internal/format"
)

const (
	stageLimit = 48 << 20 // written data that may wait in memory
	batchBytes = 16 << 20 // data between two syncs of the bulk log
	// journalBytes is the most file data that rides in a commit. More is worth
	// a frame of the bulk log and the second sync.
	journalBytes = 256 << 10
	flushers     = 2
)

type pileState uint8

const (
	pileOpen pileState = iota
	pileQueued
	pileWriting
	pileDurable
	pileDiscarded
)

// A pile is written bytes on their way to becoming one frame. Until then
// extents name it by a stand-in address, since a retry would change the real one.
type pile struct {
	id    uint32
	state pileState
	buf   *buffer.Buffer // nil once it is durable or discarded
	data  []byte
	frame format.Frame
}

// The stage is guarded by Ledger.mu.
type stage struct {
	piles   map[uint32]*pile
	open    *pile
	sealed  []*pile // since the last commit began, and those that it left
	settled []*pile // of the last commit; dirty chunks may still name them
	lastID  uint32
	bytes   int64 // not yet durable
	memory  int64
	limit   int64
	stalled error // why writing failed last time
	halted  bool
}

func standIn(id uint32) format.Frame { return format.Frame{Segment: format.SegmentID{Seq: id}} }

func (s *stage) pileOf(f format.Frame) *pile {
	if f.Segment.Epoch != 0 {
		return nil
	}
	return s.piles[f.Segment.Seq]
}

// stageBytes copies data to the stage and returns its extents, starting at at.
func (l *Ledger) stageBytes(at uint32, data []byte) (c chunk) {
	s := &l.stage
	for len(data) > 0 {
		if s.open == nil {
			size := l.store.FrameSize()
			s.lastID++
			s.open = &pile{id: s.lastID, buf: buffer.Get(size)}
			s.open.data = s.open.buf.B[:0:size]
			s.piles[s.lastID] = s.open
			s.memory += int64(size)
			s.limit = max(stageLimit, 4*int64(size))
		}
		p := s.open
		n := min(len(data), cap(p.data)-len(p.data))
		c = append(c, extent{at, uint32(n), standIn(p.id), uint32(len(p.data))})
		p.data = append(p.data, data[:n]...)
		s.bytes += int64(n)
		if at, data = at+uint32(n), data[n:]; len(p.data) == cap(p.data) {
			s.seal()
			l.changed.Broadcast()
		}
	}
	return c
}

func (s *stage) seal() {
	if s.open != nil {
		s.open.state = pileQueued
		s.sealed = append(s.sealed, s.open)
		s.open = nil
	}
}

func (s *stage) release(p *pile, state pileState) {
	s.bytes -= int64(len(p.data))
	s.memory -= int64(cap(p.data))
	p.buf.Release()
	p.buf, p.data, p.state = nil, nil, state
}

// take marks as being written a batch of the queued piles that pass a test.
func take(piles []*pile, wanted func(*pile) bool) (batch []*pile) {
	size := 0
	for _, p := range piles {
		if p.state == pileQueued && wanted(p) && (size == 0 || size+len(p.data) <= batchBytes) {
			p.state = pileWriting
			batch, size = append(batch, p), size+len(p.data)
		}
	}
	return batch
}

// writePiles makes a batch durable. It is called with l.mu held, and lets go of
// it meanwhile.
func (l *Ledger) writePiles(batch []*pile) error {
	payloads := make([][]byte, len(batch))
	for i, p := range batch {
		payloads[i] = p.data
	}
	l.mu.Unlock()
	frames, err := l.store.Write(format.KindData, payloads)
	l.mu.Lock()
	for i, p := range batch {
		if p.state = pileQueued; i < len(frames) {
			l.land(p, frames[i])
		}
	}
	l.stage.stalled = err
	l.changed.Broadcast()
	return err
}

func (l *Ledger) land(p *pile, f format.Frame) {
	l.garbage += int64(l.store.Capacity(f) - len(p.data))
	p.frame = f
	l.stage.release(p, pileDurable)
}

// flush writes full piles as they come. After a failure it leaves the retry to
// the next commit, which has someone to report to.
func (l *Ledger) flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.stage.halted {
		var batch []*pile
		if l.stage.stalled == nil {
			batch = take(l.stage.sealed, func(p *pile) bool { return len(p.data) == cap(p.data) })
		}
		if len(batch) == 0 {
			l.changed.Wait()
		} else if err := l.writePiles(batch); err != nil {
			l.log.Error().Err(err).Msg("file data could not be written; it is kept in memory, and tried again")
		}
	}
}

// settle makes durable those of a commit's piles that it needs, and discards
// the rest. A small last one is returned instead, to ride in the commit.
func (l *Ledger) settle(piles []*pile, needed map[uint32]bool) (rider *pile, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, p := range slices.Backward(piles) {
		if p.state == pileQueued && needed[p.id] && len(p.data) <= journalBytes && len(p.data) < cap(p.data) {
			rider = p
			break
		}
	}
	for {
		for _, p := range piles {
			if p.state == pileQueued && !needed[p.id] {
				l.stage.release(p, pileDiscarded)
				l.changed.Broadcast()
			}
		}
		if batch := take(piles, func(p *pile) bool { return p != rider }); len(batch) > 0 {
			if err := l.writePiles(batch); err != nil {
				return nil, err
			}
		} else if slices.ContainsFunc(piles, func(p *pile) bool { return p.state == pileWriting }) {
			l.changed.Wait()
		} else {
			return rider, nil
		}
	}
}

// retire is called once the commit of the first n sealed piles is durable.
func (s *stage) retire(n int) {
	for _, p := range s.settled {
		delete(s.piles, p.id)
	}
	s.settled, s.sealed = s.sealed[:n:n], slices.Clone(s.sealed[n:])
	s.stalled = nil
}
