package format

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/lrcfs/lrcfs/internal/wire"
	"github.com/lrcfs/lrcfs/lrc"
)

const (
	// TagSize is the length of the tag that ends each data block.
	TagSize = 16
	// CRCSize is the length of a block's checksum.
	CRCSize = 4
	// MaxSegmentSize bounds one node's file, and so what a reader allocates.
	MaxSegmentSize = 1 << 30
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A Scheme is a generation of one volume, with its code built.
type Scheme struct {
	Generation
	Volume VolumeID
	Code   *lrc.Code
}

// NewScheme builds the generation's code.
func NewScheme(volume VolumeID, g Generation) (*Scheme, error) {
	code, err := lrc.New(g.Layout)
	if err != nil {
		return nil, err
	}
	if int(min(g.Narrow, g.Wide))*code.Degree() < minBlock {
		return nil, fmt.Errorf("%w: blocks under %d bytes", wire.ErrMalformed, minBlock)
	}
	return &Scheme{Generation: g, Volume: volume, Code: code}, nil
}

// All returns every position of the layout.
func (s *Scheme) All() lrc.Set { return lrc.All(s.Layout.Nodes) }

// SegmentHeader returns the bytes that start a segment, the same on each node.
func (s *Scheme) SegmentHeader(id SegmentID) []byte {
	return wrap(segmentMagic, s.Format(), s.Append(id.Append(s.Volume[:len(s.Volume):len(s.Volume)])))
}

// FirstFrame returns the offset of every segment's first frame.
func (s *Scheme) FirstFrame() uint32 { return uint32(len(s.SegmentHeader(SegmentID{}))) }

// KeyFrame returns the one frame of a key segment.
func (s *Scheme) KeyFrame(id SegmentID) Frame { return Frame{id, s.FirstFrame(), 1} }

// KeyLength returns the length of every key segment.
func (s *Scheme) KeyLength() int64 { return s.Geometry(KindKeys).End(s.KeyFrame(s.KeySegment())) }

// Geometry returns the sizes that hold in segments of one kind.
func (s *Scheme) Geometry(kind Kind) Geometry {
	plane := s.Narrow
	if kind == KindData || kind == KindCheckpoint {
		plane = s.Wide
	}
	g := Geometry{
		Alpha: s.Code.Alpha(), Secure: s.Code.Secure(), Block: int(plane) * s.Code.Degree(),
		Header: unsaltedHeaderSize, ByRow: kind == KindData && s.Has(RowOrder),
	}
	if s.Has(Cipher) {
		g.Header += len(Salt{})
	}
	return g
}

// Geometry places blocks in a frame. One node's share of a frame is a header
// and Alpha runs; a run is one row's blocks, stripe by stripe, then their CRCs.
type Geometry struct {
	Alpha  int  // rows on each node
	Secure int  // data blocks in a stripe
	Block  int  // bytes in a block
	Header int  // bytes in a frame's header
	ByRow  bool // the payload goes through each run in turn, and not through each stripe
}

// BlockNumber returns the place in a frame's payload of a stripe's i-th data block.
func (g Geometry) BlockNumber(f Frame, stripe, i int) int {
	if g.ByRow {
		return i*int(f.Stripes) + stripe
	}
	return stripe*g.Secure + i
}

// StripeEnd returns the first offset after off at which a frame's payload goes on
// in another stripe.
func (g Geometry) StripeEnd(off int) int {
	step := g.StripePayload()
	if g.ByRow {
		step = g.BlockPayload()
	}
	return (off/step + 1) * step
}

// BlockPayload returns the bytes of data that a data block carries.
func (g Geometry) BlockPayload() int { return g.Block - TagSize }

// StripePayload returns the bytes of data that a stripe carries.
func (g Geometry) StripePayload() int { return g.Secure * g.BlockPayload() }

// Payload returns the bytes of data that a frame carries.
func (g Geometry) Payload(f Frame) int { return int(f.Stripes) * g.StripePayload() }

// StripeShare returns the bytes that a stripe takes on each node.
func (g Geometry) StripeShare() int { return g.Alpha * (g.Block + CRCSize) }

// Stripes returns how many stripes n bytes of data need.
func (g Geometry) Stripes(n int) uint32 { return uint32(ceilDiv(n, g.StripePayload())) }

// RunSize returns the length of one run of a frame.
func (g Geometry) RunSize(f Frame) int { return int(f.Stripes) * (g.Block + CRCSize) }

// RunOffset returns where a row's run starts in its node's file.
func (g Geometry) RunOffset(f Frame, row int) int64 {
	return int64(f.Offset) + int64(g.Header+row%g.Alpha*g.RunSize(f))
}

// ShareSize returns the bytes that a frame takes on each node.
func (g Geometry) ShareSize(f Frame) int { return g.Header + g.Alpha*g.RunSize(f) }

// End returns the offset that follows a frame.
func (g Geometry) End(f Frame) int64 { return int64(f.Offset) + int64(g.ShareSize(f)) }

// A Run is one row of every stripe of a frame, as stored.
type Run struct {
	bytes   []byte
	block   int
	stripes int
	seed    uint32
}

func frameChecksum(f Frame) uint32 { return crc32.Checksum(f.Append(nil), castagnoli) }

// Runs views b as runs of a frame, one for each of the rows and in their order.
// Unlike a FrameBuffer, it needs no room for the other rows.
func (g Geometry) Runs(f Frame, rows []int, b []byte) []Run {
	runs, size, base := make([]Run, len(rows)), g.RunSize(f), frameChecksum(f)
	for i, row := range rows {
		runs[i] = Run{b[i*size:][:size], g.Block, int(f.Stripes), base + uint32(row)*f.Stripes}
	}
	return runs
}

// Block returns one stripe's block.
func (r Run) Block(stripe int) []byte { return r.bytes[stripe*r.block:][:r.block] }

func (r Run) stored(stripe int) []byte { return r.bytes[r.stripes*r.block+stripe*CRCSize:][:CRCSize] }

// The seed makes a block that is sound, but in the wrong place, fail its check.
func (r Run) checksum(stripe int) uint32 {
	return crc32.Update(r.seed+uint32(stripe), castagnoli, r.Block(stripe))
}

// SetCRC stores a block's CRC.
func (r Run) SetCRC(stripe int) { binary.BigEndian.PutUint32(r.stored(stripe), r.checksum(stripe)) }

// Sound reports whether a block matches its CRC.
func (r Run) Sound(stripe int) bool {
	return binary.BigEndian.Uint32(r.stored(stripe)) == r.checksum(stripe)
}
