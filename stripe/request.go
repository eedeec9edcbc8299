package stripe

import "github.com/lrcfs/lrcfs/internal/format"

// A request is a range of one frame's data that lies in the same data blocks of
// some neighbouring stripes.
type request struct {
	scheme   *format.Scheme
	geometry format.Geometry
	frame    format.Frame
	cipher   *format.FrameCipher
	off      int
	out      []byte

	firstStripe, stripes int
	firstBlock, blocks   int // within each of those stripes, wrapping round
}

// newRequest takes as much of p, from its start, as one request can serve.
func newRequest(scheme *format.Scheme, f format.Frame, p []byte, off int) request {
	g := scheme.Geometry(f.Segment.Kind)
	r := request{scheme: scheme, geometry: g, frame: f, off: off, out: p}
	first, end := off/g.BlockPayload(), (off+len(p)-1)/g.BlockPayload()+1
	if g.ByRow {
		r.takeRows(first, end)
		return r
	}
	r.firstStripe, r.blocks = first/g.Secure, g.Secure
	r.stripes = (end-1)/g.Secure - r.firstStripe + 1
	if end-first < g.Secure {
		r.firstBlock, r.blocks = first%g.Secure, end-first
	}
	return r
}

// takeRows takes whole runs if the payload blocks from first to end start with
// some, and otherwise a part of one run.
func (r *request) takeRows(first, end int) {
	run := int(r.frame.Stripes)
	r.firstBlock, r.firstStripe = first/run, first%run
	r.blocks, r.stripes = 1, min(end-first, run-r.firstStripe)
	if r.stripes == run {
		r.blocks = (end - first) / run
	}
	taken := (first+r.blocks*r.stripes)*r.geometry.BlockPayload() - r.off
	r.out = r.out[:min(taken, len(r.out))]
}

// deliver decrypts a stripe's i-th data block, and puts into the output what that needs
// of it. It may overwrite the block, and reports false if its tag is wrong.
func (r *request) deliver(stripe, i int, block []byte) bool {
	n, size := r.geometry.BlockNumber(r.frame, stripe, i), r.geometry.BlockPayload()
	start := n*size - r.off
	from, to := max(start, 0), min(start+size, len(r.out))
	switch {
	case from >= to:
		return true
	case to-from == size:
		return r.cipher.Decrypt(n, r.out[from:to], block)
	case !r.cipher.Decrypt(n, block, block):
		return false
	}
	copy(r.out[from:to], block[from-start:])
	return true
}
