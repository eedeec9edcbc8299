package piece

import (
	"encoding/binary"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/wire"
)

const (
	magic      = "lrcfspce"
	version    = 1                  // for volumes of every format; the helper's identity tells theirs
	prefixSize = len(magic) + 2 + 4 // with the version and the head's length
	sumSize    = 8
	// maxHeadSize has room for three million segments.
	maxHeadSize = 64 << 20
	segmentSize = 13 + 4
)

// After the head, each record starts with one of these.
const (
	markFrame   = 'F'
	markEnd     = 'E' // of a segment
	markDamaged = 'D' // the helper could not read the rest of the segment
)

// A head starts a piece, so that pieces which do not belong together are found
// out before anything else is sent.
type head struct {
	target   format.NodeID
	helper   *format.Identity
	served   format.Served
	segments []segment // ascending
}

type segment struct {
	id   format.SegmentID
	size int64 // of the helper's file
}

func (h head) bytes() []byte {
	b := binary.BigEndian.AppendUint16(nil, uint16(h.target))
	b = wire.AppendBlob(wire.AppendBlob(b, h.helper.Bytes()), h.served.Bytes())
	b = binary.AppendUvarint(b, uint64(len(h.segments)))
	for _, s := range h.segments {
		b = binary.BigEndian.AppendUint32(s.id.Append(b), uint32(s.size))
	}
	return b
}

func parseHead(b []byte) (h head, err error) {
	r := wire.NewReader(b)
	h.target = format.NodeID(r.U16())
	if h.helper, err = format.ParseIdentity(r.Blob()); err != nil {
		return head{}, err
	}
	if h.served, err = format.ParseServed(r.Blob()); err != nil {
		return head{}, err
	}
	for i := range r.Count(segmentSize) {
		s := segment{format.ReadSegmentID(r), int64(r.U32())}
		if s.size > format.MaxSegmentSize || i > 0 && s.id.Compare(h.segments[i-1].id) <= 0 {
			r.Fail()
		}
		h.segments = append(h.segments, s)
	}
	return h, r.Done()
}
