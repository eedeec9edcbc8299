package piece

import (
	"bufio"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// ErrDamaged means that a helper could not read all that it holds. Its piece is
// well formed all the same, and says where it stops.
var ErrDamaged = errors.New("its copy is damaged")

// A writer keeps the checksum of all that it has written, and its first error.
type writer struct {
	out *bufio.Writer
	sum *xxhash.Digest
	err error
}

func newWriter(out io.Writer) *writer {
	return &writer{out: bufio.NewWriterSize(out, 64<<10), sum: xxhash.New()}
}

func (w *writer) write(parts ...[]byte) {
	for _, b := range parts {
		_, _ = w.sum.Write(b) // it cannot fail
		_, w.err = w.out.Write(b)
	}
}

// writeSum writes the checksum so far.
func (w *writer) writeSum() {
	w.write(w.sum.Sum(nil))
	w.err = w.out.Flush()
}

func (w *writer) head(body []byte) {
	w.write(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16([]byte(magic), version), uint32(len(body))), body)
	w.writeSum()
}

// Write streams the piece. It reads no rows but those that it sends.
func (h *Helper) Write(ctx context.Context, out io.Writer) error {
	w := newWriter(out)
	w.head(h.head.bytes())
	var damage error
	var buf []byte
	for _, s := range h.head.segments {
		mark := byte(markEnd)
		offset := int64(h.recipe.FirstFrame())
		for w.err == nil {
			header, err := h.readFrame(s, offset, &buf)
			if ctx.Err() != nil || errors.Is(err, node.ErrOffline) {
				return errors.Join(ctx.Err(), err)
			}
			if err != nil {
				mark = markDamaged
				damage = cmp.Or(damage, fmt.Errorf("node %d cannot give all of segment %s: %w (%w); lrcfs scrub mends it",
					h.head.helper.Node, s.id, ErrDamaged, err))
			}
			if header.Frame.IsZero() {
				break
			}
			w.write(header.Append([]byte{markFrame}), buf)
			offset = h.recipe.Geometry(s.id.Kind).End(header.Frame)
		}
		w.write([]byte{mark})
	}
	w.writeSum()
	if w.err != nil {
		return fmt.Errorf("writing the piece: %w", w.err)
	}
	return damage
}

// readFrame leaves in buf the runs to send of the frame at offset. It returns no
// header at the end of the segment, which a crash may have left in mid-frame.
func (h *Helper) readFrame(s segment, offset int64, buf *[]byte) (format.Header, error) {
	g := h.recipe.Geometry(s.id.Kind)
	raw := make([]byte, g.Header)
	if offset+int64(len(raw)) > s.size {
		return format.Header{}, nil
	}
	if err := h.readAt(s.id, raw, offset); err != nil {
		return format.Header{}, err
	}
	header, err := format.ParseHeader(raw, s.id, uint32(offset), g)
	if err != nil {
		return format.Header{}, fmt.Errorf("the frame header at %d: %w", offset, err)
	}
	f := header.Frame
	if g.End(f) > s.size {
		return format.Header{}, nil
	}
	size, rows := g.RunSize(f), h.recipe.rowsFrom(h.head.helper.Node, f)
	*buf = slices.Grow((*buf)[:0], len(rows)*size)[:len(rows)*size]
	for i, row := range rows {
		if err := h.readAt(s.id, (*buf)[i*size:][:size], g.RunOffset(f, row)); err != nil {
			return format.Header{}, err
		}
	}
	// A block that fails its checksum may be another row, written in the wrong place.
	if !sound(g.Runs(f, rows, *buf), f) {
		return format.Header{}, fmt.Errorf("a block of the frame at %d fails its checksum", offset)
	}
	return header, nil
}

func (h *Helper) readAt(id format.SegmentID, p []byte, offset int64) error {
	if n, err := h.node.ReadAt(id.String(), p, offset); n < len(p) {
		return fmt.Errorf("reading at %d: %w", offset, err)
	}
	return nil
}

func sound(runs []format.Run, f format.Frame) bool {
	for _, run := range runs {
		for stripe := range int(f.Stripes) {
			if !run.Sound(stripe) {
				return false
			}
		}
	}
	return true
}
