package format

import "github.com/lrcfs/lrcfs/internal/buffer"

// A Sheet holds every node's share of one frame in memory. It starts out full
// of stale bytes, none of which may reach a node.
type Sheet struct {
	Geometry
	Frame Frame
	Runs  []Run // by row

	buf    *buffer.Buffer
	stride int
}

// lead puts each share's first block, not its header, on a cache line.
const lead = 2*planeUnit - FrameHeaderSize

// NewSheet makes room for a frame.
func (s *Scheme) NewSheet(f Frame) *Sheet {
	g := s.Geometry(f.Segment.Kind)
	sh := &Sheet{Geometry: g, Frame: f, stride: ceilDiv(lead+g.ShareSize(f), planeUnit) * planeUnit}
	sh.buf = buffer.Get(sh.stride * s.Layout.Nodes)
	sh.Runs = make([]Run, s.Layout.Nodes*g.Alpha)
	base := frameChecksum(f)
	for row := range sh.Runs {
		sh.Runs[row] = Run{sh.RunBytes(row, 1), g.Block, int(f.Stripes), base + uint32(row)*f.Stripes}
	}
	return sh
}

// Share returns the bytes that the node at a position stores.
func (sh *Sheet) Share(position int) []byte {
	return sh.buf.B[position*sh.stride+lead:][:sh.ShareSize(sh.Frame)]
}

// RunBytes returns n runs of one node, from the given row on.
func (sh *Sheet) RunBytes(row, n int) []byte {
	size := sh.RunSize(sh.Frame)
	return sh.Share(row / sh.Alpha)[FrameHeaderSize+row%sh.Alpha*size:][:n*size]
}

// Reach returns how much of its node's share it takes to hold a block and its CRC.
func (sh *Sheet) Reach(row, stripe int) int {
	return FrameHeaderSize + row%sh.Alpha*sh.RunSize(sh.Frame) + int(sh.Frame.Stripes)*sh.Block + (stripe+1)*CRCSize
}

// Stripe points rows at the blocks of one stripe.
func (sh *Sheet) Stripe(stripe int, rows [][]byte) {
	for row, run := range sh.Runs {
		rows[row] = run.Block(stripe)
	}
}

// Release recycles the memory, unless a hung call may still touch it.
func (sh *Sheet) Release(hung bool) {
	if !hung {
		sh.buf.Release()
	}
}
