// Package wire decodes stored bytes, which may have been written by an enemy.
// Integers are big-endian or varints, and no length is believed before it has
// been checked against the bytes that remain.
package wire

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed reports bytes that do not follow the format.
var ErrMalformed = errors.New("malformed record")

// A Reader consumes a byte slice. After the first fault every method returns
// zero, so callers check once, with Done.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a Reader over b. Slices that it returns alias b.
func NewReader(b []byte) *Reader { return &Reader{rest: b} }

// Fail marks the input as malformed.
func (r *Reader) Fail() { r.rest, r.failed = nil, true }

// Len returns the number of bytes left.
func (r *Reader) Len() int { return len(r.rest) }

// Err reports whether any read so far has failed.
func (r *Reader) Err() error {
	if r.failed {
		return ErrMalformed
	}
	return nil
}

// Done reports whether the input was well formed and wholly consumed.
func (r *Reader) Done() error {
	if len(r.rest) > 0 {
		r.Fail()
	}
	return r.Err()
}

// Bytes returns the next n bytes, or nil if there are fewer.
func (r *Reader) Bytes(n int) []byte {
	if n < 0 || n > len(r.rest) {
		r.Fail()
		return nil
	}
	b := r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

// Rest returns all the bytes that are left.
func (r *Reader) Rest() []byte { return r.Bytes(len(r.rest)) }

// Blob returns bytes written by AppendBlob.
func (r *Reader) Blob() []byte { return r.Bytes(r.Count(1)) }

// Count reads the length of a list whose items take at least minItemBytes each.
func (r *Reader) Count(minItemBytes int) int {
	n := r.Uvarint()
	if n > uint64(len(r.rest)/max(minItemBytes, 1)) {
		r.Fail()
		return 0
	}
	return int(n)
}

func (r *Reader) fixed(n int) (v uint64) {
	for _, b := range r.Bytes(n) {
		v = v<<8 | uint64(b)
	}
	return v
}

// U8 reads one byte.
func (r *Reader) U8() uint8 { return uint8(r.fixed(1)) }

// U16 reads two bytes.
func (r *Reader) U16() uint16 { return uint16(r.fixed(2)) }

// U32 reads four bytes.
func (r *Reader) U32() uint32 { return uint32(r.fixed(4)) }

// U64 reads eight bytes.
func (r *Reader) U64() uint64 { return r.fixed(8) }

// Uvarint reads an unsigned varint in its shortest form.
func (r *Reader) Uvarint() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 || n > 1 && r.rest[n-1] == 0 {
		r.Fail()
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Uvarints fills values as Uvarint would, but several times as fast.
func (r *Reader) Uvarints(values []uint64) {
	rest := r.rest
	for i := range values {
		switch {
		case len(rest) > 0 && rest[0] < 0x80:
			values[i], rest = uint64(rest[0]), rest[1:]
		case len(rest) > 1 && rest[1]-1 < 0x7f:
			values[i], rest = uint64(rest[0]&0x7f)|uint64(rest[1])<<7, rest[2:]
		case len(rest) > 2 && rest[1] >= 0x80 && rest[2]-1 < 0x7f:
			values[i], rest = uint64(rest[0]&0x7f)|uint64(rest[1]&0x7f)<<7|uint64(rest[2])<<14, rest[3:]
		default:
			r.rest = rest
			values[i] = r.Uvarint()
			rest = r.rest
		}
	}
	r.rest = rest
}

// Uvarint32 reads an unsigned varint that must fit 32 bits.
func (r *Reader) Uvarint32() uint32 {
	v := r.Uvarint()
	if v>>32 != 0 {
		r.Fail()
		return 0
	}
	return uint32(v)
}

// Varint reads a signed varint.
func (r *Reader) Varint() int64 { return Signed(r.Uvarint()) }

// Signed undoes the zigzag encoding of a signed varint.
func Signed(u uint64) int64 { return int64(u>>1) ^ -int64(u&1) }

// AppendBlob appends the length of blob as a varint, and then blob.
func AppendBlob[T string | []byte](b []byte, blob T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(blob))), blob...)
}
