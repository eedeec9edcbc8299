package main

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

const (
	// Nine files in ten have smallSize, and the tenth has the rest of the bytes.
	smallSize = 4096
	// firstMadeUp is a sequence number above those of the real segments.
	firstMadeUp = 1000
	madeAt      = 1_780_000_000
)

// A tree yields the records of a madeUp, as docs/format-files.md gives them. Its files lie
// in directories of filesPerDirectory, and their bytes in the order of their numbers.
type tree struct {
	*madeUp
	scheme    *format.Scheme
	frameSize int
	real      []format.Frame

	sparse  []fleet.Segment
	origins []format.Origin
	frame   format.Frame // the last that has been given out
	used    int          // of its payload
}

func madeUpName(i int) string { return fmt.Sprintf("d%05d/file%08d", i/filesPerDirectory, i) }

// isReal reports whether a file's bytes are there. Those files are spread evenly.
func (m *madeUp) isReal(i int) bool { return i%(m.files/sample) == 1 }

func (m *madeUp) size(i int) int64 {
	if i == 0 {
		return realBytes
	}
	if i%10 == 0 {
		return m.bytes/int64(m.files/10) - 9*smallSize
	}
	return smallSize
}

func directoryInode(d int) uint64 { return uint64(3 + d*(filesPerDirectory+1)) }
func fileInode(i int) uint64 {
	return directoryInode(i/filesPerDirectory) + 1 + uint64(i%filesPerDirectory)
}

func (t *tree) records(put func(key, value []byte)) {
	t.chunks(put)
	for i, s := range t.sparse {
		if i == len(t.origins) {
			t.origins = append(t.origins, madeUpOrigin(t.scheme))
		}
		put(segmentRecord(s.ID, s.Length, t.origins[i]))
	}
	var key, value []byte
	t.names(func(dir uint64, place int, name string, ino uint64, _ uint32) {
		key, value = append(number(append(key[:0], 'e'), dir), name...), uvarints(value[:0], ino, uint64(3+place))
		put(key, value)
	})
	t.inodes(put)
	t.names(func(dir uint64, place int, name string, ino uint64, mode uint32) {
		key = number(number(append(key[:0], 'l'), dir), uint64(3+place))
		value = append(uvarints(append(value[:0], byte(mode>>12)), ino), name...)
		put(key, value)
	})
	next := directoryInode(t.files / filesPerDirectory)
	put([]byte("n"), uvarints(nil, next, next-2))
}

func (t *tree) names(visit func(dir uint64, place int, name string, ino uint64, mode uint32)) {
	for d := range t.files / filesPerDirectory {
		visit(1, d, fmt.Sprintf("d%05d", d), directoryInode(d), syscall.S_IFDIR)
	}
	for i := range t.files {
		visit(directoryInode(i/filesPerDirectory), i%filesPerDirectory, fmt.Sprintf("file%08d", i), fileInode(i), syscall.S_IFREG)
	}
}

func (t *tree) inodes(put func(key, value []byte)) {
	var key, value []byte
	inode := func(ino, mode, links uint64, rest ...uint64) {
		value = binary.AppendVarint(uvarints(value[:0], mode<<1, 0, 0, links), madeAt)
		value = uvarints(uvarints(value, ino*2654435761%1e9, 0, 0, 0, 0), rest...)
		key = number(append(key[:0], 'i'), ino)
		put(key, value)
	}
	directories := uint64(t.files / filesPerDirectory)
	inode(1, syscall.S_IFDIR|0o755, 2+directories, 1, directories, 3+directories)
	for i := range t.files {
		if i%filesPerDirectory == 0 {
			inode(directoryInode(i/filesPerDirectory), syscall.S_IFDIR|0o755, 2, 1, filesPerDirectory, 3+filesPerDirectory)
		}
		inode(fileInode(i), syscall.S_IFREG|0o644, 1, uint64(t.size(i)), uint64(t.size(i)+4095)/4096)
	}
}

func (t *tree) chunks(put func(key, value []byte)) {
	t.sparse, t.used = nil, t.frameSize
	var key, value []byte
	var last uint64 // the epoch of the extent before
	extent := func(f format.Frame, off, size int) {
		value = binary.AppendVarint(uvarints(value, 0, uint64(size)), int64(f.Segment.Epoch-last))
		value = uvarints(value, uint64(f.Segment.Seq), uint64(f.Segment.Kind), uint64(f.Offset), uint64(f.Stripes), uint64(off))
		last = f.Segment.Epoch
	}
	chunk := func(i int, start int64, fill func()) {
		key = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(append(key[:0], 'C'), fileInode(i)), uint32(start/mib))
		value, last = value[:0], 0
		fill()
		put(key, value)
	}
	// The first file has all of the real frames, so that they are live, and the sample shares them.
	for start := 0; start < len(t.real)*t.frameSize; start += mib {
		chunk(0, int64(start), func() {
			for at, end := start, min(start+mib, len(t.real)*t.frameSize); at < end; {
				size := min(end-at, t.frameSize-at%t.frameSize)
				extent(t.real[at/t.frameSize], at%t.frameSize, size)
				at += size
			}
		})
	}
	for i, real := 1, 0; i < t.files; i++ {
		if t.isReal(i) {
			chunk(i, 0, func() { extent(t.real[real%len(t.real)], real/len(t.real)*10*smallSize, smallSize) })
			real++
			continue
		}
		for start := int64(0); start < t.size(i); start += mib {
			chunk(i, start, func() { t.allocate(int(min(mib, t.size(i)-start)), extent) })
		}
	}
}

// allocate gives out the next bytes of the sparse segments.
func (t *tree) allocate(bytes int, extent func(f format.Frame, off, size int)) {
	for bytes > 0 {
		if t.used == t.frameSize {
			t.nextFrame()
		}
		size := min(bytes, t.frameSize-t.used)
		extent(t.frame, t.used, size)
		t.used, bytes = t.used+size, bytes-size
	}
}

func (t *tree) nextFrame() {
	g, last := t.scheme.Geometry(format.KindData), len(t.sparse)-1
	if last < 0 || t.sparse[last].Length/int64(g.StripeShare())*int64(g.StripePayload()) >= t.segment {
		last++
		id := format.SegmentID{Epoch: t.real[0].Segment.Epoch, Seq: uint32(firstMadeUp + last), Kind: format.KindData}
		t.sparse = append(t.sparse, fleet.Segment{ID: id, Length: int64(t.scheme.FirstFrame())})
	}
	s := &t.sparse[last]
	t.frame, t.used = format.Frame{Segment: s.ID, Offset: uint32(s.Length), Stripes: g.Stripes(t.frameSize)}, 0
	s.Length = g.End(t.frame)
}

func uvarints(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

// number appends the encoding that sorts numerically.
func number(b []byte, n uint64) []byte {
	var full [8]byte
	binary.BigEndian.PutUint64(full[:], n)
	size := (bits.Len64(n) + 7) / 8
	return append(append(b, byte(size)), full[8-size:]...)
}
