package format

import (
	"encoding/binary"

	"github.com/lrcfs/lrcfs/internal/wire"
)

// A Hiatus is the stretch before an epoch in which, as far as that epoch's
// writer could see, nothing was written. What turns up in it later may be the
// work of another writer, on a copy of the nodes.
type Hiatus struct {
	After    Frame  // where the journals ended; its count of stripes is zero
	Previous uint64 // the last epoch that was known
	Epoch    uint64
}

// Covers reports whether a journal that ends at the given place reaches into h.
func (h Hiatus) Covers(end Frame) bool {
	return end.Compare(h.After) > 0 && end.Segment.Epoch < h.Epoch
}

// Append appends the encoding of h, which sorts by epoch.
func (h Hiatus) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(b, h.Epoch)
	return h.After.Append(binary.BigEndian.AppendUint64(b, h.Previous))
}

// ReadHiatus undoes Hiatus.Append.
func ReadHiatus(r *wire.Reader) Hiatus {
	return Hiatus{Epoch: r.U64(), Previous: r.U64(), After: ReadFrame(r)}
}
