package ledger

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// Records have no markers, so after a bad stripe it is not known where the next
// starts, and a value may hold bytes that look like records. So every offset that
// the broken record could reach is tried as a start. The true sequence of records
// is among those tried, and so where all that survive have merged, it is that one.
//
// The reach allows for long values only if the readable history has some. To pass
// off a forged record, a user would have to put the volume's only long value into
// the very stripe that is going to be lost.

const (
	capacitySize = 2 + 8 + 8 // of one node in the record of the disks
	shortRecord  = 1024      // holds a name, or an inode with a common symlink
	lengthsSize  = 4         // of the key and the value of a short record
)

// A recordReader takes the records out of payloads with bad stripes.
type recordReader struct {
	tree Tree // without it, nothing is read past a bad stripe
	// bound returns a key that the broken record's is below, if the first record
	// that is sure to follow it has this key, or else "".
	bound      func(key string) string
	longValues bool // the history has some
}

// reach returns how far into rest a record can go whose key is below the given one.
func (rr recordReader) reach(below string, rest []byte) int {
	if !rr.longValues {
		return shortRecord
	}
	return rr.tree.Overhang(below, rest)
}

// hasLongValue ignores lists of extents, whose bytes no user chooses.
func hasLongValue(entries []index.Entry) bool {
	return slices.ContainsFunc(entries, func(e index.Entry) bool {
		_, list := extentsIn(e.Key, e.Value)
		return len(list) == 0 && len(e.Key)+len(e.Value) > shortRecord-lengthsSize
	})
}

// read calls take for each stretch of records from an offset on, and lost for
// each place where some may be missing.
func (rr recordReader) read(p payload, start int, take func([]index.Entry), lost func()) {
	for _, run := range p.runs {
		b, cutShort := p.bytes[run.from:run.to], int(run.to) < len(p.bytes)
		at := start
		if run.from > 0 {
			lost()
			at = rr.resync(b, cutShort)
		}
		take(wholeRecords(b[min(at, len(b)):]))
	}
	if n := len(p.runs); n == 0 || int(p.runs[n-1].to) < len(p.bytes) {
		lost()
	}
}

// wholeRecords leaves out a last record that b cuts short.
func wholeRecords(b []byte) []index.Entry {
	entries, _ := readRecords(wire.NewReader(b))
	return entries
}

// resync returns the first offset at which a record is sure to start, or len(b).
func (rr recordReader) resync(b []byte, cutShort bool) int {
	if rr.tree == nil {
		return len(b)
	}
	at := rr.converge(b, rr.reach("", b))
	if cutShort && len(b)-at <= rr.reach("", b[at:]) {
		return len(b) // all this may be inside a record that the next bad stripe cuts
	}
	// That key may rule out the long values, and then less has to be skipped.
	if e := readRecord(wire.NewReader(b[at:])); e.Key != "" {
		return min(at, rr.converge(b, rr.reach(rr.bound(e.Key), b)))
	}
	return len(b)
}

// converge follows the records from every offset up to reach, and returns where one
// sequence is left. If none is, the broken record is a long list of extents,
// which cannot pass for records, and the search goes on.
func (rr recordReader) converge(b []byte, reach int) int {
	next := map[int]bool{}
	for at := range b {
		if next[at] && len(next) == 1 && at > reach {
			return at
		}
		if at > reach && len(next) > 0 && !next[at] {
			continue
		}
		delete(next, at)
		r := wire.NewReader(b[at:])
		if e := readRecord(r); e.Key != "" && rr.valid(e.Key, e.Value) {
			next[len(b)-r.Len()] = true
		}
	}
	return len(b)
}

// valid reports whether a record is well formed. A nil value is a deletion.
func (rr recordReader) valid(key string, value []byte) bool {
	switch key[:1] {
	case chunkPrefix:
		extents, err := decodeChunk(value)
		return isChunkKey(key) && err == nil && !slices.ContainsFunc(extents, func(e extent) bool {
			kind := e.frame.Segment.Kind
			return e.frame.Stripes == 0 || kind != format.KindData && kind != format.KindJournal
		})
	case disksKey:
		return key == disksKey && len(value)%capacitySize == 0
	case hiatusPrefix:
		sampleKey, sampleValue := hiatusRecord(format.Hiatus{})
		return len(key) == len(sampleKey) && (value == nil || len(value) == len(sampleValue))
	case snapshotPrefix:
		_, err := parseSnapshot(key, value)
		return len(key) == len(Snapshot{}.key()) && (value == nil || err == nil)
	case segmentPrefix:
		_, _, err := parseSegment(key, value)
		return len(key) == len(segmentKey(format.SegmentID{})) && (value == nil || err == nil)
	case undoPrefix:
		id, inner := splitUndoKey(key)
		flagged := value == nil || int(value[0]) == min(len(value)-1, 1)
		return id != Live && flagged && isShared(inner) && rr.valid(inner, undone(value))
	}
	return isTreeKey(key) && rr.tree.Valid(key, value)
}

func isTreeKey(key string) bool { return key != "" && 'a' <= key[0] && key[0] <= 'z' }

// isShared reports whether snapshots see a key.
func isShared(key string) bool { return isTreeKey(key) || isChunkKey(key) }
