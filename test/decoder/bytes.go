package decoder

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// check panics, as does any read past an end. catch turns both into an error.
func check(ok bool, format string, args ...any) {
	if !ok {
		panic(fmt.Sprintf(format, args...))
	}
}

func catch(err *error) {
	if fault := recover(); fault != nil {
		*err = fmt.Errorf("the volume is not as documented: %v", fault)
	}
}

func must[T any](value T, err error) T {
	check(err == nil, "%v", err)
	return value
}

type cursor []byte

func (c *cursor) take(n int) []byte {
	check(n <= len(*c), "%d bytes are wanted, and %d are left", n, len(*c))
	b := (*c)[:n:n]
	*c = (*c)[n:]
	return b
}

func (c *cursor) u8() int     { return int(c.take(1)[0]) }
func (c *cursor) u16() int    { return int(binary.BigEndian.Uint16(c.take(2))) }
func (c *cursor) u32() int    { return int(binary.BigEndian.Uint32(c.take(4))) }
func (c *cursor) u64() uint64 { return binary.BigEndian.Uint64(c.take(8)) }

func (c *cursor) uv() uint64 {
	v, n := binary.Uvarint(*c)
	check(n > 0, "a bad varint")
	c.take(n)
	return v
}

func (c *cursor) sv() int64 {
	u := c.uv()
	return int64(u>>1) ^ -int64(u&1)
}

func (c *cursor) blob() string { return string(c.take(int(c.uv()))) }

func envelope(magic string, b []byte) (version int, body cursor) {
	c := cursor(b)
	check(string(c.take(8)) == magic, "no %s envelope", magic)
	version = c.u16()
	check(version == 1 || version == 2, "a %s envelope of version %d", magic, version)
	body = c.take(len(c) - 4)
	check(uint32(c.u32()) == crc32.Checksum(b[:len(b)-4], castagnoli), "the checksum of a %s envelope", magic)
	return version, body
}

type segment struct {
	epoch          uint64
	sequence, kind int
}

const (
	kindKeys = iota
	kindJournal
	kindData
)

var kinds = []string{"keys", "journal", "data", "checkpoint"}

func (c *cursor) segment() segment { return segment{c.u64(), c.u32(), c.u8()} }

func (s segment) bytes() []byte {
	return append(appendU32(binary.BigEndian.AppendUint64(nil, s.epoch), s.sequence), byte(s.kind))
}

func (s segment) name() string {
	return fmt.Sprintf("%016x-%08x.%s", s.epoch, s.sequence, kinds[s.kind])
}

type frame struct {
	segment
	offset, stripes int
}

func (c *cursor) frame() frame { return frame{c.segment(), c.u32(), c.u32()} }

func (f frame) bytes() []byte { return appendU32(f.segment.bytes(), f.offset, f.stripes) }

func appendU32(b []byte, values ...int) []byte {
	for _, v := range values {
		b = binary.BigEndian.AppendUint32(b, uint32(v))
	}
	return b
}
