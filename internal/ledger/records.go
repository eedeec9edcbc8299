package ledger

import (
	"encoding/binary"
	"fmt"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

const maxKey = 1024

// A tally sums up a set of entries, in any order, so that a commit can keep it
// current and a scan of the index can be checked against it.
type tally struct {
	all      uint64 // sum of the entries' hashes
	segments uint64 // the same for the segment table alone
	bytes    int64
}

// count adds an entry, or with sign -1 takes it out. A nil value is no entry.
func (t *tally) count(key string, value []byte, sign int64) {
	if value == nil {
		return
	}
	var d xxhash.Digest
	d.ResetWithSeed(xxhash.Sum64String(key))
	_, _ = d.Write(value) // it cannot fail
	hash := d.Sum64() * uint64(sign)
	t.all += hash
	t.bytes += sign * int64(len(key)+len(value))
	if strings.HasPrefix(key, segmentPrefix) {
		t.segments += hash
	}
}

func tallyOf(s index.Scanner) (sum tally, err error) {
	err = eachEntry(s, func(key string, value []byte) error {
		sum.count(key, value, +1)
		return nil
	})
	return sum, err
}

// A summary starts the body of every commit.
type summary struct {
	time         int64 // Unix nanoseconds
	tally        tally
	checkpoint   checkpoint
	journal      int64 // bytes of commits since the checkpoint's base
	garbage      int64
	lastSnapshot SnapshotID
}

// A checkpoint is all the entries as of one commit, in a chain of frames.
type checkpoint struct {
	base   format.Frame // that commit; zero if there is no checkpoint yet
	first  format.SegmentID
	last   format.Frame
	digest uint64
	bytes  int64
}

func (s summary) append(b []byte) []byte {
	c := s.checkpoint
	b = c.last.Append(c.first.Append(c.base.Append(b)))
	for _, v := range []uint64{
		c.digest, uint64(c.bytes), s.tally.all, s.tally.segments, uint64(s.tally.bytes),
		uint64(s.time), uint64(s.journal), uint64(s.garbage),
	} {
		b = binary.BigEndian.AppendUint64(b, v)
	}
	return binary.BigEndian.AppendUint32(b, uint32(s.lastSnapshot))
}

func readSummary(r *wire.Reader) (s summary) {
	s.checkpoint = checkpoint{format.ReadFrame(r), format.ReadSegmentID(r), format.ReadFrame(r), r.U64(), int64(r.U64())}
	s.tally = tally{r.U64(), r.U64(), int64(r.U64())}
	s.time, s.journal, s.garbage, s.lastSnapshot = int64(r.U64()), int64(r.U64()), int64(r.U64()), SnapshotID(r.U32())
	return s
}

func appendRecord(b []byte, key string, value []byte) []byte {
	return wire.AppendBlob(wire.AppendBlob(b, key), value)
}

// readRecord returns no key at the end, at the zeros that pad a frame, and on failure.
func readRecord(r *wire.Reader) index.Entry {
	if r.Len() == 0 {
		return index.Entry{}
	}
	key := r.Blob()
	if len(key) == 0 {
		return index.Entry{}
	}
	value := r.Blob()
	if r.Err() != nil || len(key) > maxKey || len(value) > MaxValue+1 {
		r.Fail()
		return index.Entry{}
	}
	if len(value) == 0 {
		value = nil
	}
	return index.Entry{Key: string(key), Value: value}
}

// readRecords returns the whole records, even if it then fails.
func readRecords(r *wire.Reader) (entries []index.Entry, err error) {
	for e := readRecord(r); e.Key != ""; e = readRecord(r) {
		entries = append(entries, e)
	}
	return entries, r.Err()
}

func parseCommit(body []byte) (summary, []index.Entry, error) {
	r := wire.NewReader(body)
	s := readSummary(r)
	entries, err := readRecords(r)
	if err != nil {
		return summary{}, nil, fmt.Errorf("commit: %w", err)
	}
	return s, entries, nil
}

// parseCheckpointFrame returns the frame before this one, or zero, and the entries.
func parseCheckpointFrame(payload []byte) (format.Frame, []index.Entry, error) {
	r := wire.NewReader(payload)
	previous := format.ReadFrame(r)
	entries, err := readRecords(r)
	return previous, entries, err
}

func segmentKey(id format.SegmentID) string { return string(id.Append([]byte(segmentPrefix))) }

// A segmentRecord is an entry of the segment table.
type segmentRecord struct {
	length int64
	origin format.Origin
}

func (s segmentRecord) value() []byte {
	return s.origin.Append(binary.AppendUvarint(nil, uint64(s.length)))
}

func parseSegment(key string, value []byte) (format.SegmentID, segmentRecord, error) {
	k, v := wire.NewReader([]byte(key[len(segmentPrefix):])), wire.NewReader(value)
	id, length, origin := format.ReadSegmentID(k), v.Uvarint(), format.ReadOrigin(v)
	if k.Done() != nil || v.Done() != nil || length > format.MaxSegmentSize {
		return id, segmentRecord{}, fmt.Errorf("segment table: %w", wire.ErrMalformed)
	}
	return id, segmentRecord{int64(length), origin}, nil
}
