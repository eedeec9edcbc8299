package format

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"runtime"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/wire"
	"github.com/lrcfs/lrcfs/lrc"
)

var (
	sampleLayout = lrc.Layout{Local: lrc.Zigzag, Nodes: 5, GroupData: 3, GroupParity: 2, Dimension: 3, ExposedNodes: 1, Watched: lrc.WatchAny}
	sampleFrame  = Frame{SegmentID{Epoch: 0x0123456789ab, Seq: 7, Kind: KindJournal}, 4096, 2}
)

func sampleScheme(t testing.TB) *Scheme {
	code, err := lrc.New(sampleLayout)
	if err != nil {
		t.Fatal(err)
	}
	s, err := NewScheme(VolumeID{1, 2, 3}, NewGeneration(5, code, []NodeID{0, 1, 2, 3, 9}))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func sampleIdentity(t testing.TB) *Identity {
	s := sampleScheme(t)
	next := s.Generation
	next.Epoch++
	return &Identity{
		Volume: s.Volume, Node: 9, Since: Never, Scrubbed: -1, Peers: []Peer{{9, 2, 3, 4}},
		Roster: Roster{8, sampleFrame, []Generation{s.Generation, next}, []MAC{{1}, {2}}},
	}
}

// allocated returns how many bytes fn allocates.
func allocated(fn func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	fn()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

// The body is also tried under a right checksum, as a node that lies would write it.
func FuzzIdentity(f *testing.F) {
	file := sampleIdentity(f).Bytes()
	f.Add(file)
	f.Add(file[len(identityMagic)+2 : len(file)-CRCSize])
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, file := range [][]byte{input, wrap(identityMagic, input)} {
			var id *Identity
			var err error
			if n := allocated(func() { id, err = ParseIdentity(file) }); n > 1<<20 {
				t.Fatalf("%d bytes were allocated", n)
			}
			if err == nil && !bytes.Equal(id.Bytes(), file) {
				t.Fatalf("%x was read as %x", file, id.Bytes())
			}
		}
	})
}

// Whatever layout a node names, building it ends, and gives sizes that add up.
func FuzzGeneration(f *testing.F) {
	f.Add(sampleScheme(f).Append(nil))
	f.Fuzz(func(t *testing.T, input []byte) {
		r := wire.NewReader(input)
		g := readGeneration(r)
		if r.Err() != nil {
			return
		}
		if again := g.Append(nil); !bytes.HasPrefix(input, again) {
			t.Fatalf("%x was read as %x", input, again)
		}
		s, err := NewScheme(VolumeID{}, g)
		if err != nil {
			return
		}
		for kind := range KindCheckpoint + 1 {
			if g := s.Geometry(kind); g.BlockPayload() < KeysSize || g.Secure < 1 || g.StripeShare() > 64<<20 {
				t.Fatalf("%s gives %+v", s.Layout, g)
			}
		}
	})
}

func FuzzHeader(f *testing.F) {
	g := sampleScheme(f).Geometry(KindJournal)
	f.Add(Header{Frame: sampleFrame, Number: 3, Members: 31, DataStripes: 1, Previous: sampleFrame}.Append(nil), sampleFrame.Offset)
	f.Fuzz(func(t *testing.T, input []byte, offset uint32) {
		for _, b := range [][]byte{input, withHeaderChecksum(input, offset)} {
			h, err := ParseHeader(b, sampleFrame.Segment, offset, g)
			if err != nil {
				continue
			}
			if again := h.Append(nil); !bytes.HasPrefix(b, again) {
				t.Fatalf("%x was read as %x", b, again)
			}
			if end := g.End(h.Frame); end <= int64(offset) || end > MaxSegmentSize {
				t.Fatalf("a frame at %d ends at %d", offset, end)
			}
		}
	})
}

func withHeaderChecksum(b []byte, offset uint32) []byte {
	if len(b) < FrameHeaderSize {
		return b
	}
	b = slices.Clone(b[:FrameHeaderSize-CRCSize])
	place := Frame{sampleFrame.Segment, offset, binary.BigEndian.Uint32(b[len(FrameMagic):])}
	return binary.BigEndian.AppendUint32(b, crc32.Checksum(append(place.Append(nil), b...), castagnoli))
}

func FuzzSegmentName(f *testing.F) {
	f.Add(sampleFrame.Segment.String())
	f.Add("00000000000000AB-00000001.data")
	f.Fuzz(func(t *testing.T, name string) {
		id, ok := ParseSegmentName(name)
		if ok && (id.String() != name || ReadSegmentID(wire.NewReader(id.Append(nil))) != id) {
			t.Fatalf("%q was read as %s", name, id)
		}
	})
}

func FuzzSegmentStart(f *testing.F) {
	f.Add(sampleScheme(f).SegmentHeader(sampleFrame.Segment))
	f.Fuzz(func(t *testing.T, start []byte) {
		volume, ok := SegmentVolume(start)
		if want := len(start) >= SegmentPrefixSize && bytes.HasPrefix(start, []byte(segmentMagic)); ok != want ||
			ok && !bytes.HasSuffix(start[:SegmentPrefixSize], volume[:]) {
			t.Fatalf("%x was read as %s, %t", start, volume, ok)
		}
	})
}
