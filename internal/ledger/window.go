package ledger

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/lrcfs/lrcfs/internal/wire"
)

const (
	// fieldsPerExtent counts the varints in an extent's encoding; its kind reads as one.
	fieldsPerExtent = 8
	// stride is how many bytes are compared at once.
	stride = 32
)

// A window is the part of an encoded chunk that a change needs to decode.
type window struct {
	head, body, tail []byte
	before           extent // its end and epoch are those of the last one in head
}

// windowOn takes in the extents that overlap a range, and one on each side.
// Those keep their outer ends, so the encoding of the others stays right.
func windowOn(value []byte, from, to uint32) window {
	var start, c cursor
	for passed := false; c.pos < len(value) && !passed; {
		here := c
		passed = c.next(value) >= to
		if c.end <= from {
			start = here
		}
	}
	return start.window(value, c.pos)
}

// differences returns windows on two chunks that have the same extents outside them.
// Each takes in one of those on either side, for the reason that windowOn does.
// Gain: 11% on small writes with fsync into an aged file.
func differences(a, b []byte) (inA, inB window) {
	shared := commonPrefix(a, b)
	var start, c cursor
	for c.pos < shared {
		here := c
		if c.next(a); c.pos <= shared {
			start = here
		}
	}
	// Equal bytes are equal extents only if those before them end alike. The bytes that
	// differ must therefore cover as much, and come back to the same epoch.
	tail := a[len(a)-commonSuffix(a[shared:], b[shared:]):]
	whole := max((varints(tail)-1)/fieldsPerExtent-1, 0)
	tail = tail[skipVarints(tail, 0, varints(tail)-whole*fieldsPerExtent):]
	if len(tail) > 0 && !start.walk(a, len(a)-len(tail)).meets(start.walk(b, len(b)-len(tail))) {
		tail = nil
	}
	return start.window(a, len(a)-len(tail)), start.window(b, len(b)-len(tail))
}

// A cursor stands between two extents of an encoded chunk.
type cursor struct {
	pos   int
	end   uint32 // of the extent before it
	epoch uint64 // likewise
}

// next passes an extent, and returns its start.
func (c *cursor) next(value []byte) (at uint32) {
	field := func() uint64 {
		v, n := binary.Uvarint(value[c.pos:])
		c.pos += max(n, 0)
		return v
	}
	at = c.end + uint32(field())
	c.end = at + uint32(field())
	c.epoch += uint64(wire.Signed(field()))
	c.pos = skipVarints(value, c.pos, fieldsPerExtent-3)
	return at
}

func (c cursor) walk(value []byte, to int) cursor {
	for c.pos < to {
		c.next(value)
	}
	return c
}

func (c cursor) meets(other cursor) bool { return c.end == other.end && c.epoch == other.epoch }

// window returns the one that starts at the cursor.
func (c cursor) window(value []byte, end int) window {
	w := window{head: value[:c.pos], body: value[c.pos:end], tail: value[end:]}
	w.before.at, w.before.frame.Segment.Epoch = c.end, c.epoch
	return w
}

// decode appends the extents in the window.
func (w window) decode(to chunk) (chunk, error) {
	return slices.Grow(to, varints(w.body)/fieldsPerExtent).decodeAfter(w.body, w.before)
}

// with returns the chunk's encoding with other extents in the window, or nil if
// it is empty.
func (w window) with(c chunk) []byte {
	var room [128]byte
	if value := slices.Concat(w.head, c.appendAfter(room[:0], w.before), w.tail); len(value) > 0 {
		return value
	}
	return nil
}

// outside counts the extents that are not in the window.
func (w window) outside() int { return (varints(w.head) + varints(w.tail)) / fieldsPerExtent }

func varints(b []byte) (n int) {
	for ; len(b) >= 8; b = b[8:] {
		n += bits.OnesCount64(^binary.LittleEndian.Uint64(b) & 0x8080808080808080)
	}
	for _, c := range b {
		n += int(^c >> 7)
	}
	return n
}

// skipVarints returns where n varints from pos on end.
func skipVarints(b []byte, pos, n int) int {
	for ; n > 0 && pos < len(b); pos++ {
		n -= int(^b[pos] >> 7)
	}
	return pos
}

func commonPrefix(a, b []byte) (n int) {
	most := min(len(a), len(b))
	for n+stride <= most && string(a[n:n+stride]) == string(b[n:n+stride]) {
		n += stride
	}
	for n < most && a[n] == b[n] {
		n++
	}
	return n
}

func commonSuffix(a, b []byte) int {
	most := min(len(a), len(b))
	a, b = a[len(a)-most:], b[len(b)-most:]
	end := most
	for end >= stride && string(a[end-stride:end]) == string(b[end-stride:end]) {
		end -= stride
	}
	for end > 0 && a[end-1] == b[end-1] {
		end--
	}
	return most - end
}
