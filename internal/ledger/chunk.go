package ledger

import (
	"encoding/binary"
	"fmt"
	"math"
	"strings"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// chunkSize is how much of an object one key maps. Fixed keys let a read use
// point look-ups, and let compaction change values without changing keys.
const chunkSize = 1 << 20

// An extent maps bytes of a chunk to bytes of one frame.
type extent struct {
	at, size uint32
	frame    format.Frame
	off      uint32
}

func (e extent) end() uint32 { return e.at + e.size }

// without drops the first n bytes.
func (e extent) without(n uint32) extent { return extent{e.at + n, e.size - n, e.frame, e.off + n} }

// A chunk is extents in order, without overlap. The gaps read as zeros.
type chunk []extent

func chunkKey(object uint64, off int64) string {
	var b [13]byte
	b[0] = chunkPrefix[0]
	binary.BigEndian.PutUint64(b[1:], object)
	binary.BigEndian.PutUint32(b[9:], uint32(off/chunkSize))
	return string(b[:])
}

func isChunkKey(key string) bool { return len(key) == 13 && strings.HasPrefix(key, chunkPrefix) }

func splitChunkKey(key string) (object uint64, start int64) {
	return binary.BigEndian.Uint64([]byte(key[1:9])), int64(binary.BigEndian.Uint32([]byte(key[9:]))) * chunkSize
}

// encode returns nil for an empty chunk.
func (c chunk) encode() []byte {
	if len(c) == 0 {
		return nil
	}
	return c.appendAfter(make([]byte, 0, 12+14*len(c)), extent{})
}

// appendAfter appends the encoding of extents that follow last.
func (c chunk) appendAfter(b []byte, last extent) []byte {
	for _, e := range c {
		b = binary.AppendUvarint(b, uint64(e.at-last.end()))
		b = binary.AppendUvarint(b, uint64(e.size))
		b = binary.AppendVarint(b, int64(e.frame.Segment.Epoch-last.frame.Segment.Epoch))
		b = binary.AppendUvarint(b, uint64(e.frame.Segment.Seq))
		b = append(b, byte(e.frame.Segment.Kind))
		b = binary.AppendUvarint(b, uint64(e.frame.Offset))
		b = binary.AppendUvarint(b, uint64(e.frame.Stripes))
		b = binary.AppendUvarint(b, uint64(e.off))
		last = e
	}
	return b
}

func decodeChunk(value []byte) (chunk, error) {
	return make(chunk, 0, len(value)/12+1).decodeAfter(value, extent{})
}

// decodeAfter appends the extents in value, which follow last.
func (c chunk) decodeAfter(value []byte, last extent) (chunk, error) {
	r := wire.NewReader(value)
	for r.Len() > 0 {
		var fields [8]uint64
		r.Uvarints(fields[:])
		gap, size, step, seq, kind, offset, stripes, off := fields[0], fields[1], fields[2], fields[3], fields[4], fields[5], fields[6], fields[7]
		at := uint64(last.end()) + gap
		fits := gap|size|seq|offset|stripes|off <= math.MaxUint32 && kind <= uint64(format.KindCheckpoint)
		if !fits || size == 0 || at+size > chunkSize || off+size > math.MaxUint32 {
			r.Fail()
		}
		id := format.SegmentID{Epoch: last.frame.Segment.Epoch + uint64(wire.Signed(step)), Seq: uint32(seq), Kind: format.Kind(kind)}
		last = extent{uint32(at), uint32(size), format.Frame{Segment: id, Offset: uint32(offset), Stripes: uint32(stripes)}, uint32(off)}
		c = append(c, last)
	}
	if err := r.Done(); err != nil {
		return nil, fmt.Errorf("extent list: %w", err)
	}
	return c, nil
}

// add appends an extent, joining it to the last one where it can.
func (c chunk) add(e extent) chunk {
	if n := len(c) - 1; n >= 0 && c[n].end() == e.at && c[n].off+c[n].size == e.off && c[n].frame == e.frame {
		c[n].size += e.size
		return c
	}
	return append(c, e)
}

// addRange appends the part of src that lies between from and to.
func (c chunk) addRange(src chunk, from, to uint32) chunk {
	for _, e := range src {
		if e.at >= to {
			break
		}
		if start, end := max(e.at, from), min(e.end(), to); start < end {
			c = c.add(extent{start, end - start, e.frame, e.off + start - e.at})
		}
	}
	return c
}

// addReplaced appends old, with the bytes from from to to mapped as in with.
func (c chunk) addReplaced(old chunk, from, to uint32, with chunk) chunk {
	return c.addRange(old, 0, from).addRange(with, from, to).addRange(old, to, chunkSize)
}

func (c chunk) bytes() (n int64) {
	for _, e := range c {
		n += int64(e.size)
	}
	return n
}

// pages counts the pages that hold any data.
func (c chunk) pages() (n int64) {
	var counted uint32 // pages before this one are counted
	for _, e := range c {
		end := (e.end() + PageSize - 1) / PageSize
		n += int64(end - max(e.at/PageSize, counted))
		counted = end
	}
	return n
}

// except calls fn with the parts of c that other does not map to the same bytes.
func (c chunk) except(other chunk, fn func(extent)) {
	for _, e := range c {
		for e.size > 0 {
			for len(other) > 0 && other[0].end() <= e.at {
				other = other[1:]
			}
			part, same := e, false
			if len(other) > 0 && other[0].at > e.at {
				part.size = min(e.size, other[0].at-e.at)
			} else if len(other) > 0 {
				o := other[0].without(e.at - other[0].at)
				part.size, same = min(e.size, o.size), o.frame == e.frame && o.off == e.off
			}
			if !same {
				fn(part)
			}
			e = e.without(part.size)
		}
	}
}

// breaks counts the extents whose bytes are not stored right after those before them.
func (c chunk) breaks() (n int) {
	for i := 1; i < len(c); i++ {
		if c[i].frame != c[i-1].frame || c[i].off != c[i-1].off+c[i-1].size {
			n++
		}
	}
	return n
}
