// Package tamper damages chosen blocks of a node's segment files, for tests.
package tamper

import (
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
)

// A Block is counted within one node's file, from zero.
type Block struct{ Frame, Stripe, Row int }

// A Fault says which blocks to change, and how.
type Fault struct {
	Chosen func(Block) bool
	Lie    bool // the CRCs are made to fit
	Header bool // the header of each frame with a chosen block is spoiled too
}

// Stripe chooses every row of one stripe of the first frame.
func Stripe(n int) func(Block) bool {
	return func(b Block) bool { return b.Frame == 0 && b.Stripe == n }
}

// Everything chooses every block.
func Everything(Block) bool { return true }

// Apply changes the file of the given name in place, and returns how many blocks
// it changed. identity is the contents of the node's identity file.
func (f Fault) Apply(identity []byte, name string, file []byte) (changed int, err error) {
	id, err := format.ParseIdentity(identity)
	if err != nil {
		return 0, err
	}
	scheme, err := format.NewScheme(id.Volume, id.Roster.Generations[0])
	if err != nil {
		return 0, err
	}
	segment, ok := format.ParseSegmentName(name)
	if !ok {
		return 0, fmt.Errorf("%q is no segment", name)
	}
	g, position := scheme.Geometry(segment.Kind), scheme.Position(id.Node)
	for frame, offset := 0, int(scheme.FirstFrame()); offset < len(file); frame++ {
		header, err := format.ParseHeader(file[offset:], segment, uint32(offset), g)
		if err != nil {
			return changed, fmt.Errorf("%s at %d: %w", name, offset, err)
		}
		buf := scheme.NewFrameBuffer(header.Frame)
		copy(buf.Share(position), file[offset:])
		for row, run := range buf.Runs[buf.Role(position)*g.Alpha:][:g.Alpha] {
			for stripe := range int(header.Frame.Stripes) {
				if !f.Chosen(Block{frame, stripe, row}) {
					continue
				}
				// Each node changes another byte, so that no two faults cancel out.
				run.Block(stripe)[position] ^= byte(1 + row)
				changed++
				if f.Lie {
					run.SetCRC(stripe)
				}
				if f.Header {
					clear(buf.Share(position)[:g.Header])
				}
			}
		}
		offset += copy(file[offset:], buf.Share(position))
		buf.Release(false)
	}
	return changed, nil
}
