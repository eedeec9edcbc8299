// Package format turns what nodes store into bytes and back: names, headers,
// identities, checksums and tags. It does no I/O. docs/format.md describes the
// same things in words.
package format

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"

	"github.com/lrcfs/lrcfs/internal/wire"
)

// Version is the newest format. This program reads and writes the earlier ones too.
const Version = 2

// A VolumeID is drawn at random when a volume is made.
type VolumeID [16]byte

func (v VolumeID) String() string { return hex.EncodeToString(v[:]) }

// A NodeID stays with a node for life, wherever it stands in a layout.
type NodeID uint16

// Kind says what a segment holds.
type Kind uint8

// The kinds of segment.
const (
	KindKeys Kind = iota
	KindJournal
	KindData
	KindCheckpoint
)

var kindNames = []string{"keys", "journal", "data", "checkpoint"}

func (k Kind) String() string { return kindNames[k] }

// A SegmentID names one file on each node. Later segments compare higher.
type SegmentID struct {
	Epoch uint64
	Seq   uint32
	Kind  Kind
}

// Compare orders segments by age.
func (s SegmentID) Compare(t SegmentID) int {
	return cmp.Or(cmp.Compare(s.Epoch, t.Epoch), cmp.Compare(s.Seq, t.Seq), cmp.Compare(s.Kind, t.Kind))
}

// KeysFirst orders key segments before all others, which it leaves equal.
func KeysFirst(s, t SegmentID) int {
	return cmp.Compare(min(s.Kind, KindJournal), min(t.Kind, KindJournal))
}

// String returns the segment's file name.
func (s SegmentID) String() string {
	id := s.Append(make([]byte, 0, 13))
	name := append(hex.AppendEncode(make([]byte, 0, 26), id[:8]), '-')
	return string(append(hex.AppendEncode(name, id[8:12]), '.')) + s.Kind.String()
}

// ParseSegmentName reports whether a file name is a segment's, and whose.
func ParseSegmentName(name string) (SegmentID, bool) {
	if len(name) < 26 {
		return SegmentID{}, false
	}
	epoch, epochErr := strconv.ParseUint(name[:16], 16, 64)
	seq, seqErr := strconv.ParseUint(name[17:25], 16, 32)
	kind := slices.Index(kindNames, name[26:])
	if epochErr != nil || seqErr != nil || kind < 0 {
		return SegmentID{}, false
	}
	id := SegmentID{epoch, uint32(seq), Kind(kind)}
	return id, id.String() == name
}

// Append appends the 13 bytes of s.
func (s SegmentID) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint64(b, s.Epoch)
	return append(binary.BigEndian.AppendUint32(b, s.Seq), byte(s.Kind))
}

// ReadKind reads one byte that must be a Kind.
func ReadKind(r *wire.Reader) Kind {
	k := Kind(r.U8())
	if k > KindCheckpoint {
		r.Fail()
		return 0
	}
	return k
}

// ReadSegmentID undoes SegmentID.Append.
func ReadSegmentID(r *wire.Reader) SegmentID {
	return SegmentID{r.U64(), r.U32(), ReadKind(r)}
}

// A Frame is the address of a run of stripes. With the volume's generations it
// is all that a read needs.
type Frame struct {
	Segment SegmentID
	Offset  uint32 // of the frame's header, in each node's file
	Stripes uint32
}

// FrameSize is the length of an encoded Frame.
const FrameSize = 21

// IsZero reports whether f names no frame.
func (f Frame) IsZero() bool { return f == Frame{} }

// Compare orders frames by age.
func (f Frame) Compare(g Frame) int {
	return cmp.Or(f.Segment.Compare(g.Segment), cmp.Compare(f.Offset, g.Offset))
}

func (f Frame) String() string { return fmt.Sprintf("%s at %d", f.Segment, f.Offset) }

// Append appends the FrameSize bytes of f.
func (f Frame) Append(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(f.Segment.Append(b), f.Offset)
	return binary.BigEndian.AppendUint32(b, f.Stripes)
}

// ReadFrame undoes Frame.Append.
func ReadFrame(r *wire.Reader) Frame {
	return Frame{ReadSegmentID(r), r.U32(), r.U32()}
}
