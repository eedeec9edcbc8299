package format

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/wire"
	"github.com/lrcfs/lrcfs/lrc"
)

// A Generation is a layout, the nodes that fill it and a set of keys. A volume
// has one, and two while it is being reshaped or refreshed.
type Generation struct {
	Epoch uint64 // segments from this epoch on belong to it
	Features
	Layout  lrc.Layout
	Members []NodeID // by position in the layout
	Narrow  uint32   // plane length in key and journal segments
	Wide    uint32   // plane length in data and checkpoint segments
}

const (
	planeUnit = 64
	maxPlane  = 8 << 10
	minBlock  = 256

	wideBlock    = 6 << 10
	narrowStripe = 5000 // one page of data fits, with room to spare
)

var (
	locals   = []lrc.Local{lrc.MDS, lrc.Zigzag, lrc.Paired}
	watching = []lrc.Watched{lrc.WatchAny, lrc.WatchData, lrc.WatchOneParity}
)

// NewGeneration picks the plane lengths that suit a code.
func NewGeneration(epoch uint64, code *lrc.Code, members []NodeID, features Features) Generation {
	plane := func(block, unit int) uint32 {
		return uint32(ceilDiv(ceilDiv(block, code.Degree()), unit) * unit)
	}
	return Generation{
		Epoch:    epoch,
		Features: features,
		Layout:   code.Layout(),
		Members:  members,
		Narrow:   plane(max(minBlock, narrowStripe/code.Secure()+TagSize), planeUnit),
		Wide:     plane(wideBlock, 2*planeUnit),
	}
}

// KeySegment names the segment that holds the generation's keys.
func (g Generation) KeySegment() SegmentID { return SegmentID{Epoch: g.Epoch, Kind: KindKeys} }

// KeyCopies names the segments that hold the key stripe of a generation with the cipher.
func (g Generation) KeyCopies() []SegmentID {
	return []SegmentID{{g.Epoch, 0, KindKeys}, {g.Epoch, 1, KindKeys}, {g.Epoch, 2, KindKeys}}
}

// Check returns an error if the features cannot serve a layout.
func (f Features) Check(l lrc.Layout) error {
	switch {
	case f.Has(Rotation) && l.Watched != lrc.WatchAny:
		return fmt.Errorf(`roles cannot rotate with "watched": %q, which needs each node to keep its role; set "rotate" to false`, l.Watched)
	case f == 0 && l.Watched == lrc.WatchOneParity:
		return fmt.Errorf(`"watched": %q needs format 2; lrcfs upgrade brings a volume there`, l.Watched)
	}
	return nil
}

// Position returns where a node stands in the layout, or -1.
func (g Generation) Position(id NodeID) int { return slices.Index(g.Members, id) }

// IDs returns the nodes at the given positions.
func (g Generation) IDs(positions lrc.Set) []NodeID {
	ids := make([]NodeID, 0, positions.Len())
	for _, p := range positions.Nodes() {
		ids = append(ids, g.Members[p])
	}
	return ids
}

// Append appends the encoding of g in its own format.
func (g Generation) Append(b []byte) []byte { return g.appendIn(g.Format(), b) }

func (g Generation) appendIn(version int, b []byte) []byte {
	if version > 1 {
		b = g.appendFeatures(b)
	}
	l := g.Layout
	b = binary.BigEndian.AppendUint64(b, g.Epoch)
	b = append(b, byte(slices.Index(locals, l.Local)), byte(l.Nodes), byte(l.GroupData), byte(l.GroupParity),
		byte(l.Dimension), byte(l.ExposedNodes), byte(l.ExposedRepairs), byte(slices.Index(watching, l.Watched)))
	b = binary.BigEndian.AppendUint32(b, g.Narrow)
	b = binary.BigEndian.AppendUint32(b, g.Wide)
	for _, id := range g.Members {
		b = binary.BigEndian.AppendUint16(b, uint16(id))
	}
	return b
}

func readGeneration(r *wire.Reader, version int) (g Generation, err error) {
	if version > 1 {
		if g.Features, err = readFeatures(r); err != nil {
			return g, err
		}
	}
	g.Epoch = r.U64()
	g.Layout = lrc.Layout{
		Local: readChoice(r, locals), Nodes: int(r.U8()), GroupData: int(r.U8()), GroupParity: int(r.U8()),
		Dimension: int(r.U8()), ExposedNodes: int(r.U8()), ExposedRepairs: int(r.U8()), Watched: readChoice(r, watching),
	}
	g.Narrow, g.Wide = readPlane(r), readPlane(r)
	for range g.Layout.Nodes {
		id := NodeID(r.U16())
		if slices.Contains(g.Members, id) {
			r.Fail()
		}
		g.Members = append(g.Members, id)
	}
	if g.Layout.Validate() != nil || g.Check(g.Layout) != nil {
		r.Fail()
	}
	return g, r.Err()
}

func readChoice[T ~string](r *wire.Reader, choices []T) T {
	i := int(r.U8())
	if i >= len(choices) {
		r.Fail()
		return ""
	}
	return choices[i]
}

func readPlane(r *wire.Reader) uint32 {
	n := r.U32()
	if n == 0 || n > maxPlane || n%planeUnit != 0 {
		r.Fail()
	}
	return n
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }
