package stripe

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// Write appends each payload as a frame of a data or checkpoint segment, and
// returns the frames that are durable: all of them, unless there is an error.
// Two calls for data can run side by side.
func (s *Store) Write(kind format.Kind, payloads [][]byte) ([]format.Frame, error) {
	l := <-s.segmentLogs[kind]
	defer func() { s.segmentLogs[kind] <- l }()
	done := make([]format.Frame, 0, len(payloads))
	for len(done) < len(payloads) {
		err := s.attempt(l, func(seg *segment) error {
			written, err := s.fill(seg, payloads[len(done):])
			done = append(done, written...)
			return err
		})
		if err != nil {
			return done, err
		}
	}
	return done, nil
}

// fill writes payloads until they run out or the segment is full, and syncs.
func (s *Store) fill(seg *segment, payloads [][]byte) (written []format.Frame, err error) {
	for last := false; !last; {
		payload := payloads[len(written)]
		f := seg.frameAt(seg.size, len(payload))
		written = append(written, f)
		last = len(written) == len(payloads) || s.fullAt(seg, seg.geometry.End(f))
		if err := seg.append(last, frame{format.Header{Frame: f}, payload}); err != nil {
			return nil, err
		}
	}
	return written, nil
}

// A Draft is what the body of a commit has to record.
type Draft struct {
	Data  format.Frame               // where the commit's file bytes will be
	Grown map[format.SegmentID]int64 // lengths that no earlier commit has
	// Hiatus is zero unless this is the first commit of its epoch.
	Hiatus format.Hiatus
}

// Commit appends a commit to the journal, with one sync on each node. The file
// bytes in data go into a frame of their own, just before it. If a node fails,
// the commit is made again elsewhere, and build is called again. These are steps
// 4 and 5 of the commit protocol in internal/ledger/commit.go.
func (s *Store) Commit(data []byte, build func(Draft) ([]byte, error)) (format.Header, error) {
	l := <-s.segmentLogs[format.KindJournal]
	defer func() { s.segmentLogs[format.KindJournal] <- l }()
	var header format.Header
	err := s.attempt(l, func(seg *segment) error {
		// With too few members, a torn commit could never be shown to be one.
		if !seg.scheme.Code.Quorum(seg.members) {
			return errRetry
		}
		s.mu.Lock()
		draft := Draft{Grown: maps.Clone(s.grown)}
		if s.head.Frame.Segment.Epoch != seg.id.Epoch {
			draft.Hiatus = s.lineage.before(seg.id.Epoch)
		}
		header = format.Header{Number: s.head.Number + 1, Members: seg.members, Previous: s.head.Frame}
		s.mu.Unlock()

		var frames []frame
		offset := seg.size
		if len(data) > 0 {
			draft.Data = seg.frameAt(offset, len(data))
			frames = append(frames, frame{format.Header{Frame: draft.Data}, data})
			offset, header.DataStripes = seg.geometry.End(draft.Data), draft.Data.Stripes
		}
		body, err := build(draft)
		if err != nil {
			return err
		}
		body = append(binary.BigEndian.AppendUint32(make([]byte, 0, 4+len(body)), uint32(len(body))), body...)
		header.Frame = seg.frameAt(offset, len(body))
		s.noteAttempt(seg, header.Frame)
		if err := seg.append(true, append(frames, frame{header, body})...); err != nil {
			return err
		}
		if err := seg.confirm(header); err != nil {
			return err
		}

		s.mu.Lock()
		defer s.mu.Unlock()
		s.head, s.floor = header, header.Frame
		maps.DeleteFunc(s.grown, func(id format.SegmentID, length int64) bool { return draft.Grown[id] == length })
		return nil
	})
	return header, err
}

// confirm returns nil if a durable commit may be acknowledged, and withdraws it if
// another writer has taken over.
func (seg *segment) confirm(commit format.Header) error {
	err := seg.store.fleet.Confirm(seg.scheme, seg.conns, seg.members)
	switch {
	case errors.Is(err, fleet.ErrFenced):
		seg.withdraw(commit)
		return err
	case err != nil:
		return errors.Join(errRetry, err)
	}
	return nil
}

// withdraw appends a withdrawal to the commit's segment or, since an object takes no more,
// to the next. If it fails, the user may be asked to choose between two histories.
func (seg *segment) withdraw(commit format.Header) {
	if s := seg.store; !appends(seg.conns) {
		s.mu.Lock()
		s.seq++
		id := format.SegmentID{Epoch: seg.id.Epoch, Seq: s.seq, Kind: seg.id.Kind}
		s.mu.Unlock()
		seg = s.newSegment(id, seg.scheme, seg.conns)
		defer seg.close()
		for _, i := range seg.members.Nodes() {
			seg.files[i].DespiteFence()
		}
	}
	seg.members &= seg.conns.Alive()
	_ = seg.append(true, frame{header: format.Header{Frame: seg.frameAt(seg.size, 0), Previous: commit.Frame}})
}

// Body returns what Commit's build function made.
func (s *Store) Body(commit format.Header) ([]byte, error) {
	payload, err := s.ReadFrame(commit.Frame)
	if err != nil {
		return nil, fmt.Errorf("commit %d: %w", commit.Number, err)
	}
	r := wire.NewReader(payload)
	body := r.Bytes(int(r.U32()))
	return body, r.Err()
}
