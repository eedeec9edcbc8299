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

func sampleScheme(t testing.TB, format int) *Scheme {
	code, err := lrc.New(sampleLayout)
	if err != nil {
		t.Fatal(err)
	}
	s, err := NewScheme(VolumeID{1, 2, 3}, NewGeneration(5, code, []NodeID{0, 1, 2, 3, 9}, FeaturesOf(format, true)))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// sampleIdentity has two generations, in the given formats.
func sampleIdentity(t testing.TB, older, newer int) *Identity {
	s, next := sampleScheme(t, older), sampleScheme(t, newer).Generation
	next.Epoch++
	roster := Roster{Epoch: 8, Floor: sampleFrame, Generations: []Generation{s.Generation, next}, Wrapped: []WrappedKey{{3}, {4}}, MACs: []MAC{{1}, {2}}}
	if older > 1 {
		roster.Stretch = Stretch{Passes: 1, Memory: 8, Lanes: 1, Salt: Salt{5}}
	}
	return &Identity{Volume: s.Volume, Node: 9, Since: Never, Scrubbed: -1, Peers: []Peer{{9, 2, 3, 4}}, Roster: roster}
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
	for _, formats := range [][2]int{{1, 1}, {1, 2}, {2, 2}} {
		file := sampleIdentity(f, formats[0], formats[1]).Bytes()
		f.Add(file)
		f.Add(file[len(identityMagic)+2 : len(file)-CRCSize])
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, file := range [][]byte{input, wrap(identityMagic, 1, input), wrap(identityMagic, 2, input)} {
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
	f.Add(sampleScheme(f, 1).Append(nil), false)
	f.Add(sampleScheme(f, 2).Append(nil), true)
	f.Fuzz(func(t *testing.T, input []byte, second bool) {
		version := map[bool]int{false: 1, true: 2}[second]
		g, err := readGeneration(wire.NewReader(input), version)
		if err != nil {
			return
		}
		if again := g.appendIn(version, nil); !bytes.HasPrefix(input, again) {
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
	geometries := map[bool]Geometry{false: sampleScheme(f, 1).Geometry(KindJournal), true: sampleScheme(f, 2).Geometry(KindJournal)}
	for salted, salt := range map[bool]Salt{false: {}, true: {1}} {
		h := Header{Frame: sampleFrame, Salt: salt, Number: 3, Members: 31, DataStripes: 1, Previous: sampleFrame}
		f.Add(h.Append(nil), sampleFrame.Offset, salted)
	}
	f.Fuzz(func(t *testing.T, input []byte, offset uint32, salted bool) {
		g := geometries[salted]
		for _, b := range [][]byte{input, withHeaderChecksum(input, offset, g)} {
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

func withHeaderChecksum(b []byte, offset uint32, g Geometry) []byte {
	if len(b) < g.Header {
		return b
	}
	b = slices.Clone(b[:g.Header-CRCSize])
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
	f.Add(sampleScheme(f, 2).SegmentHeader(sampleFrame.Segment))
	f.Fuzz(func(t *testing.T, start []byte) {
		volume, ok := SegmentVolume(start)
		if want := len(start) >= SegmentPrefixSize && bytes.HasPrefix(start, []byte(segmentMagic)); ok != want ||
			ok && !bytes.HasSuffix(start[:SegmentPrefixSize], volume[:]) {
			t.Fatalf("%x was read as %s, %t", start, volume, ok)
		}
	})
}
