package ledger

import (
	"bytes"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

var (
	fuzzFrame   = format.Frame{Segment: format.SegmentID{Epoch: 1 << 50, Seq: 2, Kind: format.KindData}, Offset: 87, Stripes: 3}
	fuzzExtents = chunk{{0, 10, fuzzFrame, 5}, {4096, chunkSize - 4096, fuzzFrame, 15}}
)

// fuzzParser requires that parse allocates in proportion to its input, and that
// what it accepts encodes to the same bytes. It returns nil for what it refuses.
func fuzzParser(f *testing.F, padded bool, parse func(input []byte) (encode func() []byte), seeds ...[]byte) {
	for _, seed := range seeds {
		if parse(seed) == nil {
			f.Fatalf("the seed %x is refused", seed)
		}
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		encode := parse(input)
		runtime.ReadMemStats(&after)
		if n := after.TotalAlloc - before.TotalAlloc; n > 1<<20+128*uint64(len(input)) {
			t.Fatalf("%d bytes of input took %d of memory", len(input), n)
		}
		if encode == nil {
			return
		}
		again := encode()
		if rest, ok := bytes.CutPrefix(input, again); !ok || len(rest) > 0 && (!padded || rest[0] != 0) {
			t.Fatalf("%x was read as %x", input, again)
		}
	})
}

func appendEntries(b []byte, entries []index.Entry) []byte {
	for _, e := range entries {
		b = appendRecord(b, e.Key, e.Value)
	}
	return b
}

var fuzzEntries = []index.Entry{{Key: chunkKey(3, 0), Value: fuzzExtents.encode()}, {Key: "gone"}}

func FuzzCommit(f *testing.F) {
	seed := summary{time: 1, checkpoint: checkpoint{base: fuzzFrame, last: fuzzFrame}}.append(nil)
	fuzzParser(f, true, func(input []byte) func() []byte {
		s, entries, err := parseCommit(input)
		if err != nil {
			return nil
		}
		return func() []byte { return appendEntries(s.append(nil), entries) }
	}, appendEntries(seed, fuzzEntries))
}

func FuzzCheckpointFrame(f *testing.F) {
	fuzzParser(f, true, func(input []byte) func() []byte {
		previous, entries, err := parseCheckpointFrame(input)
		if err != nil {
			return nil
		}
		return func() []byte { return appendEntries(previous.Append(nil), entries) }
	}, append(appendEntries(fuzzFrame.Append(nil), fuzzEntries), 0, 0))
}

func FuzzExtents(f *testing.F) {
	fuzzParser(f, false, func(input []byte) func() []byte {
		c, err := decodeChunk(input)
		if err != nil {
			return nil
		}
		// They are in order and within the chunk, so mapping them anew keeps all.
		return func() []byte {
			if chunk(nil).addReplaced(c, 0, 0, nil).bytes() != c.bytes() || c.bytes() > chunkSize || c.pages() > chunkSize/PageSize {
				return []byte("extents that overlap")
			}
			return c.encode()
		}
	}, fuzzExtents.encode())
}

// fuzzRecord fuzzes a key, whose length comes first, and its value.
func fuzzRecord(f *testing.F, prefix string, parse func(key string, value []byte) (string, []byte, error), key string, value []byte) {
	join := func(key string, value []byte) []byte {
		return slices.Concat([]byte{byte(len(key) - len(prefix))}, []byte(key[len(prefix):]), value)
	}
	fuzzParser(f, false, func(input []byte) func() []byte {
		if len(input) == 0 || int(input[0]) >= len(input) {
			return nil
		}
		key, value, err := parse(prefix+string(input[1:][:input[0]]), input[1:][input[0]:])
		if err != nil {
			return nil
		}
		return func() []byte { return join(key, value) }
	}, join(key, value))
}

func FuzzSegmentRecord(f *testing.F) {
	fuzzRecord(f, segmentPrefix, func(key string, value []byte) (string, []byte, error) {
		id, record, err := parseSegment(key, value)
		return segmentKey(id), record.value(), err
	}, segmentKey(fuzzFrame.Segment), segmentRecord{100, format.Origin{Salt: format.Salt{1}, Seed: format.Seed{2}}}.value())
}

func FuzzSnapshotRecord(f *testing.F) {
	seed := Snapshot{1, "name", time.Unix(1, 2)}
	fuzzRecord(f, snapshotPrefix, func(key string, value []byte) (string, []byte, error) {
		s, err := parseSnapshot(key, value)
		return s.key(), s.value(), err
	}, seed.key(), seed.value())
}

func FuzzUndoRecord(f *testing.F) {
	fuzzRecord(f, undoPrefix, func(key string, value []byte) (string, []byte, error) {
		lead, list := extentsIn(key, value)
		extents, err := decodeChunk(list)
		if id, inner := splitUndoKey(key); id != Live {
			key = undoKey(id, inner)
		}
		return key, slices.Concat(lead, extents.encode()), err
	}, undoKey(1, chunkKey(3, 0)), append([]byte{1}, fuzzExtents.encode()...))
}

func FuzzReceipt(f *testing.F) {
	r := newReceipt("unused", format.VolumeID{1})
	fuzzParser(f, false, func(input []byte) func() []byte {
		commit := r.parse(input)
		if commit.IsZero() {
			return nil
		}
		return func() []byte { return r.encode(commit) }
	}, r.encode(fuzzFrame))
}
