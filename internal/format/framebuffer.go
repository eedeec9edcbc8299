package format

import "github.com/lrcfs/lrcfs/internal/buffer"

// A FrameBuffer holds every node's share of one frame in memory. It starts out full
// of stale bytes, none of which may reach a node.
type FrameBuffer struct {
	Geometry
	Deal
	Frame Frame
	Runs  []Run // by row

	buf    *buffer.Buffer
	stride int
}

// lead is the room for a header. It puts each share's first block on a cache line.
const lead = 2 * planeUnit

// NewFrameBuffer makes room for a frame.
func (s *Scheme) NewFrameBuffer(f Frame) *FrameBuffer {
	g := s.Geometry(f.Segment.Kind)
	fb := &FrameBuffer{Geometry: g, Deal: s.Deal(f), Frame: f, stride: ceilDiv(lead+g.ShareSize(f)-g.Header, planeUnit) * planeUnit}
	fb.buf = buffer.Get(fb.stride * s.Layout.Nodes)
	fb.Runs = make([]Run, s.Layout.Nodes*g.Alpha)
	base := frameChecksum(f)
	for row := range fb.Runs {
		fb.Runs[row] = Run{fb.RunBytes(row, 1), g.Block, int(f.Stripes), base + uint32(row)*f.Stripes}
	}
	return fb
}

// Share returns the bytes that the node at a position stores.
func (fb *FrameBuffer) Share(position int) []byte { return fb.shareOfRole(fb.Role(position)) }

func (fb *FrameBuffer) shareOfRole(role int) []byte {
	return fb.buf.B[role*fb.stride+lead-fb.Header:][:fb.ShareSize(fb.Frame)]
}

// RunBytes returns n runs of one node, from the given row on.
func (fb *FrameBuffer) RunBytes(row, n int) []byte {
	size := fb.RunSize(fb.Frame)
	return fb.shareOfRole(row / fb.Alpha)[fb.Header+row%fb.Alpha*size:][:n*size]
}

// Reach returns how much of its node's share it takes to hold a block and its CRC.
func (fb *FrameBuffer) Reach(row, stripe int) int {
	return fb.Header + row%fb.Alpha*fb.RunSize(fb.Frame) + int(fb.Frame.Stripes)*fb.Block + (stripe+1)*CRCSize
}

// Stripe points rows at the blocks of one stripe.
func (fb *FrameBuffer) Stripe(stripe int, rows [][]byte) {
	for row, run := range fb.Runs {
		rows[row] = run.Block(stripe)
	}
}

// Release recycles the memory, unless a hung call may still touch it.
func (fb *FrameBuffer) Release(hung bool) {
	if !hung {
		fb.buf.Release()
	}
}
