package ledger

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

// fieldsPerExtent counts the varints in an extent's encoding; its kind reads as one.
const fieldsPerExtent = 8

// A window is the part of an encoded chunk that a change needs to decode.
type window struct {
	head, body, tail []byte
	before           extent // its end and epoch are those of the last one in head
}

// windowOn takes in the extents that overlap a range, and one on each side.
// Those keep their outer ends, so the encoding of the others stays right.
func windowOn(value []byte, from, to uint32) window {
	var last, before extent
	start, pos := 0, 0
	field := func() uint64 {
		v, n := binary.Uvarint(value[pos:])
		pos += max(n, 0)
		return v
	}
	for passed := false; pos < len(value) && !passed; {
		offset, e := pos, last
		e.at = last.end() + uint32(field())
		e.size = uint32(field())
		step := field()
		e.frame.Segment.Epoch += step>>1 ^ -(step & 1)
		for left := fieldsPerExtent - 3; left > 0 && pos < len(value); pos++ {
			left -= int(^value[pos] >> 7)
		}
		if e.end() <= from {
			start, before = offset, last
		}
		last, passed = e, e.at >= to
	}
	return window{value[:start], value[start:pos], value[pos:], before}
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
