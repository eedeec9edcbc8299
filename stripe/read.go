package stripe

import (
	"fmt"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// Capacity returns the bytes of data that a frame carries, padding included.
func (s *Store) Capacity(f format.Frame) int {
	scheme := s.fleet.SchemeOf(f.Segment)
	if scheme == nil {
		return 0
	}
	return scheme.Geometry(f.Segment.Kind).Payload(f)
}

// ReadFrame returns all the data of a frame.
func (s *Store) ReadFrame(f format.Frame) ([]byte, error) {
	if _, err := s.locate(f, 0, 0); err != nil {
		return nil, err
	}
	payload := make([]byte, s.Capacity(f))
	return payload, s.ReadAt(f, payload, 0)
}

// ReadAt fills p from a frame's data. It decodes only the blocks that it
// needs, and returns nothing that has not passed its tag.
func (s *Store) ReadAt(f format.Frame, p []byte, off int) error {
	s.activity.Add(1)
	r, err := s.locate(f, off, len(p))
	if err != nil || len(p) == 0 {
		return err
	}
	r.out = p
	if s.readQuickly(&r) {
		return nil
	}
	return s.readAround(&r)
}

// A request is a range of one frame's data.
type request struct {
	scheme   *format.Scheme
	geometry format.Geometry
	frame    format.Frame
	off      int
	out      []byte

	firstStripe, stripes int
	firstBlock, blocks   int // within each of those stripes, wrapping round
}

func (s *Store) locate(f format.Frame, off, n int) (request, error) {
	scheme, err := s.scheme(f.Segment)
	if err != nil {
		return request{}, err
	}
	g := scheme.Geometry(f.Segment.Kind)
	if off < 0 || f.Stripes == 0 || off+n > g.Payload(f) || g.End(f) > format.MaxSegmentSize {
		return request{}, fmt.Errorf("bytes %d to %d are not within frame %s", off, off+n, f)
	}
	first, last := off/g.BlockPayload(), (off+n-1)/g.BlockPayload()
	r := request{scheme: scheme, geometry: g, frame: f, off: off, firstStripe: first / g.Secure, blocks: g.Secure}
	r.stripes = last/g.Secure - r.firstStripe + 1
	if last-first+1 < g.Secure {
		r.firstBlock, r.blocks = first%g.Secure, last-first+1
	}
	return r, nil
}

// overlap returns the part of the output that the frame's n-th data block
// fills, and where in the block that part starts.
func (r *request) overlap(n int) (out []byte, skip int) {
	size := r.geometry.BlockPayload()
	start := n*size - r.off
	from, to := max(start, 0), min(start+size, len(r.out))
	if from >= to {
		return nil, 0
	}
	return r.out[from:to], from - start
}

// readQuickly reads the fewest rows and checks only the tags. It reports false
// if that was not enough.
func (s *Store) readQuickly(r *request) bool {
	h := s.newHedgedRead(r)
	defer h.release()
	plan := h.run()
	if plan == nil {
		return false
	}
	scratch, data := blocks(r.blocks, r.geometry.Block)
	defer scratch.Release()
	tags := s.tagger(r.scheme, r.frame.Segment).Frame(r.frame)
	rows := make([][]byte, len(h.state))
	for stripe := range r.stripes {
		for _, row := range plan.Inputs() {
			rows[row] = h.block(row, stripe)
		}
		plan.Apply(rows, data)
		for i, block := range data {
			n := (r.firstStripe+stripe)*r.geometry.Secure + (r.firstBlock+i)%r.geometry.Secure
			if out, skip := r.overlap(n); out != nil {
				if !tags.Sound(n, block) {
					return false
				}
				copy(out, block[skip:])
			}
		}
	}
	return true
}

func slow(conns fleet.Connections) (set lrc.Set) {
	for i, conn := range conns {
		if conn != nil && conn.Slow() {
			set = set.With(i)
		}
	}
	return set
}

// Signed reports whether the keys vouch for a header.
func (s *Store) Signed(h format.Header) bool {
	scheme := s.fleet.SchemeOf(h.Frame.Segment)
	return scheme != nil && s.keysOf(scheme).Signed(h)
}

// Header returns the header of the frame at an offset, from any node that has
// one which the keys vouch for.
func (s *Store) Header(id format.SegmentID, offset uint32) (format.Header, error) {
	scheme, err := s.scheme(id)
	if err != nil {
		return format.Header{}, err
	}
	conns, held, _ := s.fleet.Holders(scheme, id, int64(offset)+format.FrameHeaderSize)
	late := slow(conns)
	for _, i := range append((held &^ late).Nodes(), (held & late).Nodes()...) {
		b := make([]byte, format.FrameHeaderSize)
		if !conns[i].TryReadAt(id.String(), b, int64(offset)) {
			if _, err := conns[i].ReadAt(id, b, int64(offset)); err != nil {
				continue
			}
		}
		if h, err := format.ParseHeader(b, id, offset, scheme.Geometry(id.Kind)); err == nil && s.Signed(h) {
			return h, nil
		}
	}
	s.failures.add(id, offset)
	return format.Header{}, fmt.Errorf("the frame at %d of %s: %w; these nodes lack it: %s",
		offset, id, ErrUnreadable, s.fleet.Describe(scheme.IDs(scheme.All()&^held)))
}
