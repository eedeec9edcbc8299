package wire

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"testing"
)

// copiers each read one field and append its encoding.
var copiers = []func(r *Reader, b []byte) []byte{
	func(r *Reader, b []byte) []byte { return append(b, r.U8()) },
	func(r *Reader, b []byte) []byte { return binary.BigEndian.AppendUint16(b, r.U16()) },
	func(r *Reader, b []byte) []byte { return binary.BigEndian.AppendUint32(b, r.U32()) },
	func(r *Reader, b []byte) []byte { return binary.BigEndian.AppendUint64(b, r.U64()) },
	func(r *Reader, b []byte) []byte { return binary.AppendUvarint(b, r.Uvarint()) },
	func(r *Reader, b []byte) []byte { return binary.AppendUvarint(b, uint64(r.Uvarint32())) },
	func(r *Reader, b []byte) []byte { return binary.AppendVarint(b, r.Varint()) },
	func(r *Reader, b []byte) []byte { return AppendBlob(b, r.Blob()) },
	func(r *Reader, b []byte) []byte { return append(b, r.Rest()...) },
}

func TestUvarintsAgreeWithUvarint(t *testing.T) {
	edges := []byte{0, 1, 0x7f, 0x80, 0x81, 0xff}
	var try func(input []byte)
	try = func(input []byte) {
		one, all := NewReader(input), NewReader(input)
		var got [2]uint64
		all.Uvarints(got[:])
		if want := [2]uint64{one.Uvarint(), one.Uvarint()}; got != want || all.Len() != one.Len() || !errors.Is(all.Err(), one.Err()) {
			t.Fatalf("%x was read as %v (%v), want %v (%v)", input, got, all.Err(), want, one.Err())
		}
		for i := 0; i < len(edges) && len(input) < 5; i++ {
			try(append(input, edges[i]))
		}
	}
	try(nil)
}

// Every value has one encoding, so what was read encodes to what was consumed.
func FuzzReader(f *testing.F) {
	f.Add([]byte{0, 1, 2, 3}, []byte("123456789012345"))
	f.Add([]byte{4, 6, 7, 8}, append(binary.AppendVarint(binary.AppendUvarint(nil, math.MaxUint64), math.MinInt64), 2, 'a', 'b', 'c'))
	f.Fuzz(func(t *testing.T, fields, input []byte) {
		r := NewReader(input)
		var again []byte
		for _, field := range fields {
			again = copiers[int(field)%len(copiers)](r, again)
		}
		if r.Err() == nil && !bytes.Equal(again, input[:len(input)-r.Len()]) {
			t.Fatalf("%x was read as %x", input, again)
		}
		if whole := r.Err() == nil && len(again) == len(input); whole != (r.Done() == nil) {
			t.Fatalf("after %d of %d bytes, Done gives %v", len(again), len(input), r.Done())
		}
	})
}

func TestMalformedInputFailsForGood(t *testing.T) {
	for name, c := range map[string]struct {
		input []byte
		read  func(*Reader)
	}{
		"short integer":   {[]byte{1, 2, 3}, func(r *Reader) { r.U32() }},
		"padded varint":   {[]byte{0x81, 0, 1}, func(r *Reader) { r.Uvarint() }},
		"endless varint":  {bytes.Repeat([]byte{0xff}, 11), func(r *Reader) { r.Uvarint() }},
		"33 bits":         {binary.AppendUvarint(nil, 1<<32), func(r *Reader) { r.Uvarint32() }},
		"long blob":       {binary.AppendUvarint(nil, math.MaxUint64), func(r *Reader) { r.Blob() }},
		"too many items":  {[]byte{2, 1, 1, 1}, func(r *Reader) { r.Count(2) }},
		"negative length": {[]byte{1}, func(r *Reader) { r.Bytes(-1) }},
	} {
		r := NewReader(c.input)
		c.read(r)
		if !errors.Is(r.Err(), ErrMalformed) || r.U8() != 0 || r.Len() != 0 || r.Done() == nil {
			t.Errorf("%s: got %v with %d bytes left", name, r.Err(), r.Len())
		}
	}
}
