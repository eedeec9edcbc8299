package format

import (
	"encoding/binary"
	"hash/crc32"

	"github.com/lrcfs/lrcfs/internal/wire"
	"github.com/lrcfs/lrcfs/lrc"
)

const (
	// FrameMagic starts every frame header.
	FrameMagic = "lrcfsfrm"

	unsaltedHeaderSize = 8 + 4 + 8 + 8 + 4 + FrameSize + macSize + CRCSize
)

// A Header starts a frame. It is in the clear, and the same on every node.
type Header struct {
	Frame Frame
	Salt  Salt // its segment's; zero without the cipher, and then not stored

	// The rest is zero unless the frame is a commit, or withdraws one.
	Number      uint64
	Members     lrc.Set // positions that must hold it before it is acknowledged
	DataStripes uint32  // of the frame just before, if that was written with it
	Previous    Frame

	MAC MAC
}

// IsCommit reports whether the frame holds a commit.
func (h Header) IsCommit() bool { return h.Number != 0 }

// Withdraws reports whether the frame says that Previous was never acknowledged.
func (h Header) Withdraws() bool { return h.Number == 0 && !h.Previous.IsZero() }

// Data returns the frame of file bytes that came with a commit, if any.
func (h Header) Data(g Geometry) Frame {
	if h.DataStripes == 0 {
		return Frame{}
	}
	f := Frame{Segment: h.Frame.Segment, Stripes: h.DataStripes}
	f.Offset = h.Frame.Offset - uint32(g.ShareSize(f))
	return f
}

func (h Header) appendFields(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(append(b, FrameMagic...), h.Frame.Stripes)
	b = binary.BigEndian.AppendUint64(b, h.Number)
	b = binary.BigEndian.AppendUint64(b, uint64(h.Members))
	b = h.Previous.Append(binary.BigEndian.AppendUint32(b, h.DataStripes))
	if h.Salt != (Salt{}) {
		b = append(b, h.Salt[:]...)
	}
	return b
}

// signed returns what the MAC covers: the fields and where they stand.
func (h Header) signed() []byte { return h.appendFields(h.Frame.Append(nil)) }

func (h Header) checksum() uint32 {
	return crc32.Checksum(append(h.signed(), h.MAC[:]...), castagnoli)
}

// Append appends the encoding of h.
func (h Header) Append(b []byte) []byte {
	return binary.BigEndian.AppendUint32(append(h.appendFields(b), h.MAC[:]...), h.checksum())
}

// ParseHeader reads the header at the start of b, which was found at the given
// place. It catches rot; only Keys.Signed catches a lie.
func ParseHeader(b []byte, segment SegmentID, offset uint32, g Geometry) (Header, error) {
	r := wire.NewReader(b)
	magic := r.Bytes(len(FrameMagic))
	h := Header{Frame: Frame{segment, offset, r.U32()}}
	h.Number, h.Members, h.DataStripes, h.Previous = r.U64(), lrc.Set(r.U64()), r.U32(), ReadFrame(r)
	salt := r.Bytes(g.Header - unsaltedHeaderSize)
	copy(h.Salt[:], salt)
	if len(salt) > 0 && h.Salt == (Salt{}) {
		r.Fail()
	}
	copy(h.MAC[:], r.Bytes(macSize))
	sum := r.U32()
	if r.Err() != nil || string(magic) != FrameMagic || sum != h.checksum() ||
		h.Frame.Stripes == 0 || g.End(h.Frame) > MaxSegmentSize {
		return Header{}, wire.ErrMalformed
	}
	return h, nil
}
