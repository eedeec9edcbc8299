package stripe

import (
	"context"
	"errors"
	"math"
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// A segmentLog is one sequence of segments, written by one goroutine at a time.
type segmentLog struct {
	kind    format.Kind
	segment *segment // nil between segments
}

func (l *segmentLog) close() {
	if l.segment != nil {
		l.segment.close()
		l.segment = nil
	}
}

// Seal closes every open segment, so that it can be repaired or compacted.
func (s *Store) Seal() { s.sealAndHold()() }

func (s *Store) sealAndHold() (release func()) {
	var held []*segmentLog
	// One at a time, so that two seals cannot each hold a part.
	s.sealing.Lock()
	for _, kind := range []format.Kind{format.KindCheckpoint, format.KindData, format.KindJournal} {
		for range cap(s.segmentLogs[kind]) {
			l := <-s.segmentLogs[kind]
			l.close()
			held = append(held, l)
		}
	}
	return func() {
		for _, l := range held {
			s.segmentLogs[l.kind] <- l
		}
		s.sealing.Unlock()
	}
}

// attempt calls write on a log's segment. A retry gets a new segment, and so
// new addresses and new randomness.
func (s *Store) attempt(l *segmentLog, write func(*segment) error) error {
	s.activity.Add(1)
	fullTries := 0
	for tries := 1; ; tries++ {
		err := s.attemptOnce(l, write)
		again := errors.Is(err, errRetry)
		if errors.Is(err, syscall.ENOSPC) && s.fleet.IsFreeing() {
			// A node is left out only if it is full twice in a row.
			fullTries++
			again = fullTries == 1 || s.fleet.LeaveOutFull(0)
		}
		if !again || tries > len(s.fleet.Newest().Members) {
			return err
		}
	}
}

func (s *Store) attemptOnce(l *segmentLog, write func(*segment) error) error {
	if err := s.ready(l); err != nil {
		return err
	}
	seg := l.segment
	err := write(seg)
	if err != nil || s.fullAt(seg, seg.size) || !appends(seg.conns) {
		l.close()
	}
	if seg.durable > 0 {
		s.mu.Lock()
		s.grown[seg.id] = seg.durable
		s.mu.Unlock()
	}
	return err
}

// ready gives a log a segment of the current epoch that a quorum can take.
func (s *Store) ready(l *segmentLog) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.join(); err != nil {
		return err
	}
	epoch, scheme, conns := s.fleet.Writers()
	if seg := l.segment; seg != nil {
		seg.members &= seg.conns.Alive() // all that they were sent has been synced
		if seg.id.Epoch == epoch {
			seg.members &= conns.Alive()
		}
		if seg.id.Epoch == epoch && scheme.Code.Quorum(seg.members) {
			return nil
		}
		l.close()
	}
	if epoch != s.epoch {
		s.epoch, s.seq = epoch, 0
		s.lineage.written = append(s.lineage.written, epoch)
	}
	s.seq++
	l.segment = s.newSegment(format.SegmentID{Epoch: epoch, Seq: s.seq, Kind: l.kind}, scheme, conns)
	return nil
}

// join records a new epoch if this is the first write, or if a node has come
// back. The caller holds s.mu.
func (s *Store) join() error {
	if s.Locked() {
		return ErrLocked
	}
	if !s.fleet.Joined() || s.seq == math.MaxUint32 {
		err := s.recordEpoch()
		if errors.Is(err, fleet.ErrNoQuorum) {
			s.fleet.Probe(context.Background())
			err = s.recordEpoch()
		}
		if err != nil {
			return err
		}
	}
	if err := s.checkAlone(); err != nil {
		return err
	}
	// A member of the next commit must hold this one to be a witness (see head.go).
	// Once in each epoch is enough, since a node that comes back starts a new one.
	if epoch := s.fleet.Roster().Epoch; s.head.Frame != s.floor && s.finishedIn != epoch {
		if err := s.finish(s.head); err != nil {
			return err
		}
		s.finishedIn = epoch
	}
	return nil
}

// recordEpoch needs s.mu.
func (s *Store) recordEpoch() error {
	return s.fleet.Record(s.sign(s.fleet.NextEpoch(), s.fleet.Roster().Generations))
}

func appends(conns fleet.Connections) bool {
	return !slices.ContainsFunc(conns, func(conn *fleet.Connection) bool { return conn != nil && !conn.Appends() })
}

const (
	codedFrame       = 7680 << 10 // all shares of a frame; 32 stripes of the default layout
	remoteRun        = 1 << 20    // worth a request to an object store
	codedRemoteFrame = 64 << 20

	usualSegmentData = 64 << 20
	segmentsAtLeast  = 64 // compaction needs room for one more
	// In format 2, data segments grow once a full volume would have more than this many.
	segmentsAtMost = 4096
	segmentsInFree = 8 // or a nearly full volume would write some that it could never move
	maxSegmentData = 1 << 30

	maxJournalShare = 4 << 20                         // a mount after a crash reads the last one
	maxSmallShare   = 16 << 20                        // release 1 holds a node's file in memory to repair it
	maxLargeShare   = format.MaxSegmentSize - 128<<20 // the last frame passes it
)

// FrameSize returns the bytes of data that fill a frame of the bulk log.
func (s *Store) FrameSize() int {
	scheme := s.fleet.Newest()
	g := scheme.Geometry(format.KindData)
	coded := scheme.Layout.Nodes * g.Alpha * g.Block
	stripes := codedFrame / coded
	if !appends(s.fleet.Connections(scheme)) {
		stripes = min(remoteRun/g.Block+1, codedRemoteFrame/coded)
	}
	return max(stripes, 1) * g.StripePayload()
}

// SegmentSize returns the bytes of data at which a segment is closed. The last
// frame may pass it.
func (s *Store) SegmentSize() int64 {
	space := s.fleet.Space()
	large := min(space.Total/segmentsAtMost, space.Usable/segmentsInFree)
	if large > usualSegmentData && space.Disks && s.fleet.Newest().Format() > 1 {
		return min(large, maxSegmentData)
	}
	return min(usualSegmentData, space.Total/segmentsAtLeast)
}

func (s *Store) fullAt(seg *segment, size int64) bool {
	limit, data := int64(maxSmallShare), s.SegmentSize()
	switch {
	case seg.id.Kind == format.KindJournal:
		limit = maxJournalShare
	case seg.id.Kind == format.KindData && data > usualSegmentData:
		limit = maxLargeShare
	}
	g := seg.geometry
	return size >= limit || size/int64(g.StripeShare())*int64(g.StripePayload()) >= data
}
