package stripe

import (
	"cmp"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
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
	scheme, err := s.locate(f, off, len(p))
	if err != nil || len(p) == 0 {
		return err
	}
	return s.read(scheme, f, p, off)
}

func (s *Store) locate(f format.Frame, off, n int) (*format.Scheme, error) {
	scheme, err := s.scheme(f.Segment)
	if err != nil {
		return nil, err
	}
	g := scheme.Geometry(f.Segment.Kind)
	if off < 0 || f.Stripes == 0 || off+n > g.Payload(f) || g.End(f) > format.MaxSegmentSize || isKeyStripe(scheme, f.Segment) {
		return nil, fmt.Errorf("bytes %d to %d are not within frame %s", off, off+n, f)
	}
	return scheme, nil
}

// read serves a range by as many requests as it takes, side by side.
func (s *Store) read(scheme *format.Scheme, f format.Frame, p []byte, off int) error {
	r := newRequest(scheme, f, p, off)
	if len(r.out) == len(p) {
		return s.serve(&r)
	}
	rest := make(chan error, 1)
	go func(n int) { rest <- s.read(scheme, f, p[n:], off+n) }(len(r.out))
	err := s.serve(&r)
	return cmp.Or(err, <-rest)
}

func (s *Store) serve(r *request) (err error) {
	if r.cipher, err = s.cipher(r.scheme, r.frame); err != nil {
		return err
	}
	if s.readQuickly(r) {
		return nil
	}
	return s.readAround(r)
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
	scratch, all := blocks(r.blocks+len(h.computed), r.geometry.Block)
	defer scratch.Release()
	data, rows := all[:r.blocks], make([][]byte, len(h.state))
	for stripe := range r.stripes {
		for _, row := range plan.Inputs() {
			if h.rows[row] != nil { // otherwise it is computed
				rows[row] = h.block(row, stripe)
			}
		}
		for i, row := range h.computed {
			rows[row] = all[r.blocks+i]
		}
		if len(h.computed) > 0 {
			r.cipher.Random(r.firstStripe+stripe, rows, h.computed)
		}
		plan.Apply(rows, data)
		for i, block := range data {
			if !r.deliver(r.firstStripe+stripe, (r.firstBlock+i)%r.geometry.Secure, block) {
				return false
			}
		}
	}
	return true
}

// Signed reports whether the keys vouch for a header.
func (s *Store) Signed(h format.Header) bool {
	scheme := s.fleet.SchemeOf(h.Frame.Segment)
	return scheme != nil && s.keysOf(scheme.Generation).Signed(h)
}

// Header returns the header of the frame at an offset, from any node that has
// one which the keys vouch for.
func (s *Store) Header(id format.SegmentID, offset uint32) (format.Header, error) {
	scheme, err := s.scheme(id)
	if err != nil {
		return format.Header{}, err
	}
	if h, ok := s.findHeader(scheme, id, offset); ok {
		return h, nil
	}
	return format.Header{}, s.headerLost(scheme, id, offset)
}

func (s *Store) findHeader(scheme *format.Scheme, id format.SegmentID, offset uint32) (format.Header, bool) {
	if isKeyStripe(scheme, id) {
		return s.keysOf(scheme.Generation).KeyHeader(scheme.KeyFrame(id)), offset == scheme.FirstFrame()
	}
	g := scheme.Geometry(id.Kind)
	conns, held, _ := s.fleet.Holders(scheme, id, int64(offset)+int64(g.Header))
	late := slow(scheme.Code, conns)
	for _, i := range append((held &^ late).Nodes(), (held & late).Nodes()...) {
		b := make([]byte, g.Header)
		if !conns[i].TryReadAt(id.String(), b, int64(offset)) {
			if _, err := conns[i].ReadAt(id, b, int64(offset)); err != nil {
				continue
			}
		}
		if h, err := format.ParseHeader(b, id, offset, g); err == nil && s.Signed(h) {
			s.noteSalt(h)
			return h, true
		}
	}
	return format.Header{}, false
}

func (s *Store) headerLost(scheme *format.Scheme, id format.SegmentID, offset uint32) error {
	s.failures.add(id, offset)
	_, held, _ := s.fleet.Holders(scheme, id, int64(offset)+int64(scheme.Geometry(id.Kind).Header))
	err := fmt.Errorf("the frame at %d of %s: %w", offset, id, ErrUnreadable)
	if lacking := scheme.All() &^ held; lacking != 0 {
		return fmt.Errorf("%w; these nodes lack it: %s", err, s.fleet.Describe(scheme.IDs(lacking)))
	}
	return err
}
