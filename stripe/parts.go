package stripe

import (
	"context"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// A Part is a frame of a checkpoint. Its number is in its header, which every
// node holds, so no bad stripe can hide which frames are copies of each other.
type Part struct {
	Frame  format.Frame
	Number uint32 // from 1, or 0 in a checkpoint that has one copy
}

// WritePart durably appends a frame of a checkpoint. Number 1 starts a segment,
// so that two copies share no file.
func (s *Store) WritePart(number uint32, payload []byte) (f format.Frame, err error) {
	l := <-s.segmentLogs[format.KindCheckpoint]
	defer func() { s.segmentLogs[format.KindCheckpoint] <- l }()
	if number == 1 {
		l.close()
	}
	err = s.attempt(l, func(seg *segment) error {
		f = seg.frameAt(seg.size, len(payload))
		// Only a commit has data stripes, so the field is free here.
		return seg.append(true, frame{format.Header{Frame: f, DataStripes: number}, payload})
	})
	return f, err
}

// Uncache makes later reads of a segment show what the nodes' disks hold.
func (s *Store) Uncache(id format.SegmentID) {
	if scheme := s.fleet.SchemeOf(id); scheme != nil {
		conns := s.fleet.Connections(scheme)
		// A node that fails here is read all the same, which is better than no check.
		conns.Each(conns.Alive(), func(_ int, conn *fleet.Connection) error { return conn.Uncache(id) })
	}
}

// Parts returns the checkpoint frames in a range of segments of which any node
// has a header, in order. Those of writes that failed may be among them.
func (s *Store) Parts(first, last format.SegmentID) (parts []Part) {
	if s.fleet.ListFrom(first) != nil {
		s.fleet.AwaitListings(context.Background())
	}
	for _, id := range s.fleet.StoredOf(format.KindCheckpoint) {
		wanted := id.Compare(first) >= 0 && id.Compare(last) <= 0
		if scheme := s.fleet.SchemeOf(id); wanted && scheme != nil {
			parts = append(parts, s.partsIn(scheme, id)...)
		}
	}
	return parts
}

func (s *Store) partsIn(scheme *format.Scheme, id format.SegmentID) (parts []Part) {
	g, conns := scheme.Geometry(id.Kind), s.fleet.Connections(scheme)
	var size int64
	for _, i := range conns.Alive().Nodes() {
		size = max(size, min(conns[i].Size(id), format.MaxSegmentSize))
	}
	found := true
	for offset := int64(scheme.FirstFrame()); offset < size; {
		h, err := s.Header(id, uint32(offset))
		switch {
		case err == nil:
			parts = append(parts, Part{h.Frame, h.DataStripes})
			offset = g.End(h.Frame)
		case found: // the next header is some whole number of stripes after this one
			offset += int64(g.Header + g.StripeShare())
		default:
			offset += int64(g.StripeShare())
		}
		found = err == nil
	}
	return parts
}
