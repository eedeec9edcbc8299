package stripe

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// smallAppend is the most, for each node, that is not worth copying on several cores.
const smallAppend = 32 << 10

// A segment is one that is being written.
type segment struct {
	store    *Store
	id       format.SegmentID
	scheme   *format.Scheme
	geometry format.Geometry
	origin   format.Origin
	cipher   format.SegmentCipher
	random   generator
	conns    fleet.Connections
	files    []*fleet.Appender
	members  lrc.Set // positions that have taken every write so far
	started  bool
	size     int64 // where the next frame goes
	durable  int64
}

// A frame is a payload with the address that it will have.
type frame struct {
	header  format.Header
	payload []byte
}

func (s *Store) newSegment(id format.SegmentID, scheme *format.Scheme, conns fleet.Connections) *segment {
	seg := &segment{
		store: s, id: id, scheme: scheme, geometry: scheme.Geometry(id.Kind), random: s.newGenerator(),
		conns: conns, files: make([]*fleet.Appender, len(conns)), members: conns.Alive(), size: int64(scheme.FirstFrame()),
	}
	seg.origin = scheme.NewOrigin(id.Kind, s.entropy == nil)
	seg.cipher = s.keysOf(scheme.Generation).Segment(id, seg.origin)
	for _, i := range seg.members.Nodes() {
		seg.files[i] = conns[i].NewAppender(id)
	}
	s.fleet.Note(fleet.Segment{ID: id, Open: true})
	s.fleet.SetOrigin(id, seg.origin)
	return seg
}

// frameAt returns the address of n bytes written at an offset.
func (seg *segment) frameAt(offset int64, n int) format.Frame {
	return format.Frame{Segment: seg.id, Offset: uint32(offset), Stripes: seg.geometry.Stripes(max(n, 1))}
}

// append writes frames on every member. A member that fails is dropped. If that
// happens in a sync, its file may have the full length and the wrong bytes, which
// no later process could tell, so the frames are given up. After an error the
// segment must be closed.
func (seg *segment) append(sync bool, frames ...frame) error {
	last := frames[len(frames)-1].header
	end := seg.geometry.End(last.Frame)
	if end > format.MaxSegmentSize {
		return fmt.Errorf("a frame of %d stripes is too large for a segment: %w", last.Frame.Stripes, syscall.EFBIG)
	}
	bufs := make([]*format.FrameBuffer, len(frames))
	for i, f := range frames {
		var err error
		if bufs[i], err = seg.encode(f); err != nil {
			return err
		}
	}
	var start []byte
	if !seg.started {
		start, seg.started = seg.scheme.SegmentHeader(seg.id), true
	}
	each := seg.conns.Each
	if end-seg.size <= smallAppend {
		each = seg.conns.EachSmall
	}
	errs := each(seg.members, func(i int, _ *fleet.Connection) error {
		parts := make([][]byte, 0, 1+len(bufs))
		if start != nil {
			parts = append(parts, start)
		}
		for _, buf := range bufs {
			parts = append(parts, buf.Share(i))
		}
		return seg.files[i].Append(sync, parts...)
	})
	failures := errors.Join(errs...)
	for _, buf := range bufs {
		buf.Release(errors.Is(failures, node.ErrTimeout))
	}
	if fleet.MustNotLeaveOut(failures) || errors.Is(failures, fleet.ErrFenced) {
		return failures
	}
	for i, err := range errs {
		if err != nil {
			seg.drop(i)
		}
	}
	if !seg.scheme.Code.Quorum(seg.members) || sync && failures != nil {
		return errors.Join(errRetry, failures)
	}
	seg.size = end
	if sync {
		seg.durable = end
		seg.store.fleet.Note(fleet.Segment{ID: seg.id, Length: end, Open: true})
	}
	return nil
}

// errRetry says that a write may succeed at a new address, on other nodes.
var errRetry = errors.New("too many nodes failed during a write")

// drop leaves a member out from now on. A failed write can spoil the page that it
// shares with earlier ones, so the copy has to be checked.
func (seg *segment) drop(position int) {
	seg.members = seg.members.Without(position)
	seg.conns[position].Suspect(seg.id, "a write to it failed")
}

func (seg *segment) close() {
	seg.store.fleet.Note(fleet.Segment{ID: seg.id, Length: seg.durable})
	var opened lrc.Set
	for i, file := range seg.files {
		if file != nil {
			opened = opened.With(i)
		}
	}
	seg.conns.Each(opened, func(i int, conn *fleet.Connection) error {
		seg.files[i].Close()
		if seg.durable == 0 && seg.started && seg.id.Kind != format.KindJournal {
			// Nothing can refer to it; if this fails, a sweep will do.
			return seg.store.fleet.UnlessHeld(func() error { return conn.Remove(seg.id) })
		}
		return nil
	})
}
