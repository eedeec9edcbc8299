package ledger

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// Beside the map's entries, the index holds some that are derived from them, so that
// compaction need not walk the map. They never reach a node: each commit brings them up
// to date, and a rebuild of the index works them out anew.
const (
	derivedPrefix   = "~"  // after every key of the map
	scatteredPrefix = "~F" // chunk key: it is worth putting in order
	countPrefix     = "~L" // segment: its liveCount
	referrerPrefix  = "~R" // segment, bucket: some key in the bucket may refer to it
	sealKey         = "~S" // the sum of the counts' digests, and the map's digest
)

var present = []byte{1}

func countKey(id format.SegmentID) string { return string(id.Append([]byte(countPrefix))) }

// eachEntry is index.Each for the entries of the map.
func eachEntry(s index.Scanner, fn func(key string, value []byte) error) error {
	var failure error
	err := s.Scan("", "", func(key string, value []byte) bool {
		if key >= derivedPrefix {
			return false
		}
		failure = fn(key, value)
		return failure == nil
	})
	return cmp.Or(failure, err)
}

// A deriver turns changes of the map into changes of a liveTable and of the derived entries.
type deriver struct {
	table   *liveTable
	changed map[format.SegmentID]liveCount
	added   []reference
	noted   map[referrer]bool
	last    referrer
	entries []index.Entry
	scratch [2]chunk
}

// A reference is an extent, with the hash of the key that holds it.
type reference struct {
	extent
	key uint64
}

func newDeriver(table *liveTable) *deriver {
	return &deriver{table: table, changed: map[format.SegmentID]liveCount{}, noted: map[referrer]bool{}}
}

// change takes in a key's new value. moved says that compaction made it.
func (d *deriver) change(key string, old, value []byte, moved bool) {
	_, oldList := extentsIn(key, old)
	_, newList := extentsIn(key, value)
	if len(oldList)+len(newList) == 0 {
		return
	}
	was, now := d.decode(differences(oldList, newList))
	hash, home := xxhash.Sum64String(key), bucketOf(key)
	was.except(now, func(e extent) {
		count := d.count(e.frame.Segment)
		count.remove(reference{e, hash})
		d.changed[e.frame.Segment] = count
	})
	now.except(was, func(e extent) {
		d.added = append(d.added, reference{e, hash})
		d.note(referrer{e.frame.Segment, home})
	})
	if !isChunkKey(key) || was.breaks() == now.breaks() {
		return
	}
	was, now = d.decode(window{body: oldList}, window{body: newList})
	switch before, after := was.breaks()/scatteredAt, now.breaks()/scatteredAt; {
	case after > before && !moved: // or two files that share bytes could reorder each other for ever
		d.entries = append(d.entries, index.Entry{Key: scatteredPrefix + key, Value: present})
	case after == 0 && before > 0:
		d.entries = append(d.entries, index.Entry{Key: scatteredPrefix + key})
	}
}

// decode cannot fail, since commits have decoded every extent. Any that were missed
// would keep their segments.
func (d *deriver) decode(old, next window) (was, now chunk) {
	was, _ = old.decode(d.scratch[0][:0])
	now, _ = next.decode(d.scratch[1][:0])
	d.scratch = [2]chunk{was, now}
	return was, now
}

func (d *deriver) count(id format.SegmentID) liveCount {
	if count, ok := d.changed[id]; ok {
		return count
	}
	return d.table.segments[id].liveCount
}

func (d *deriver) note(r referrer) {
	if r != d.last && !d.noted[r] {
		d.noted[r] = true
		d.entries = append(d.entries, index.Entry{Key: r.key(), Value: present})
	}
	d.last = r
}

// finish updates the table, and returns the derived entries that have changed since it
// was last called. digest is that of the map now.
func (d *deriver) finish(digest uint64) []index.Entry {
	slices.SortFunc(d.added, func(a, b reference) int { return cmp.Or(a.frame.Compare(b.frame), cmp.Compare(a.off, b.off)) })
	for rest := d.added; len(rest) > 0; {
		id := rest[0].frame.Segment
		count := d.count(id)
		for ; len(rest) > 0 && rest[0].frame.Segment == id; rest = rest[1:] {
			count.add(rest[0])
		}
		d.changed[id] = count
	}
	entries := d.entries
	for id, count := range d.changed {
		entries = append(entries, d.table.setCount(id, count))
	}
	d.entries, d.added, d.last = nil, d.added[:0], referrer{}
	clear(d.changed)
	clear(d.noted)
	return append(entries, index.Entry{Key: sealKey, Value: d.table.seal(digest)})
}

// deriveAll gives an index that lacks them its derived entries, and returns the sum of
// the others.
func deriveAll(x *index.Index) (sum tally, err error) {
	const atOnce = 32 << 10
	d := newDeriver(newLiveTable())
	err = eachEntry(x, func(key string, value []byte) error {
		sum.count(key, value, +1)
		d.change(key, nil, value, false)
		if len(d.added) >= atOnce {
			x.Apply(d.finish(0))
			x.Wait()
		}
		return nil
	})
	x.Apply(d.finish(sum.all))
	return sum, err
}

// loadCounts fills the table from the index, which holds the map with the given digest.
// After an error the table is as it was: a count that is missing would pass for zero.
func (l *Ledger) loadCounts(digest uint64) error {
	loaded := newLiveTable()
	err := index.Each(l.index, countPrefix, func(key string, value []byte) error {
		k, v := wire.NewReader([]byte(key[len(countPrefix):])), wire.NewReader(value)
		loaded.set(format.ReadSegmentID(k), func(s *segmentUse) { s.liveCount = readLiveCount(v) })
		return nil
	})
	if err != nil {
		return err
	}
	seal, err := l.index.Get(sealKey)
	if err != nil {
		return err
	}
	if !slices.Equal(seal, loaded.seal(digest)) {
		return fmt.Errorf("%w: its counts of live bytes are not those of its entries", errWrongIndex)
	}
	for id, s := range l.live.segments {
		loaded.setSize(id, s.size)
	}
	*l.live = *loaded
	return nil
}

// derive returns what follows for the index from a commit that is durable. The caller
// holds l.committing.
func (l *Ledger) derive(changes []change, entries []index.Entry, digest uint64) []index.Entry {
	for i, e := range entries {
		l.deriver.change(e.Key, changes[i].old, e.Value, changes[i].moved)
		if strings.HasPrefix(e.Key, segmentPrefix) {
			id, record, _ := parseSegment(e.Key, e.Value) // a deletion has no length
			l.live.setSize(id, l.capacity(id, record.length))
		}
	}
	return l.deriver.finish(digest)
}

// annotate changes derived entries between commits. The caller holds l.committing.
func (l *Ledger) annotate(entries []index.Entry) {
	l.index.Advance(entries, l.source(l.head, l.state), l.stamp())
}

func (t *liveTable) seal(digest uint64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, t.digests), digest)
}
