package ledger

import (
	"cmp"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

// nowhere is the address of bytes whose extents are lost. It is before every
// generation, so reading it fails, in every release.
var nowhere = format.Frame{Segment: format.SegmentID{Epoch: 1, Kind: format.KindData}, Stripes: 1}

// maxLostChunks bounds the records that mark one object's lost chunks.
const maxLostChunks = 1 << 18

// Remains are what salvage has of the live state or of a snapshot.
type Remains struct {
	Reader
	Name string // of the snapshot, or empty

	salvage *salvage
	version int
}

// validity returns the versions in which a key's value is sure to be right.
func (r *Remains) validity(key string) (from, until int) {
	s := r.salvage
	for _, snap := range r.chain {
		// The index is in memory, and cannot fail.
		if entry, _ := r.ledger.index.Get(undoKey(snap.ID, key)); entry == nil {
			continue
		}
		if g, guessed := s.undo[undoKey(snap.ID, key)]; guessed {
			return min(g.until-1, r.version), g.until
		}
		return r.version, r.version + 1
	}
	return s.validity(key)
}

// Doubtful reports whether a lost record may have set or deleted a key.
func (r *Remains) Doubtful(key string) bool {
	_, until := r.validity(key)
	return until <= r.version
}

// GivenUp names the snapshots that could not be salvaged.
func (r *Remains) GivenUp() []string { return r.salvage.given }

// Put sets a key, or with nil deletes it, in this state and in no other.
func (r *Remains) Put(key string, value []byte) error {
	l := r.ledger
	old, err := r.Get(key)
	if err != nil {
		return err
	}
	earlier, err := l.lacksUndo(l.snapshots[:len(l.snapshots)-len(r.chain)], key)
	if err != nil {
		return err
	}
	if earlier != Live {
		l.index.Apply([]index.Entry{undoEntry(earlier, key, old)})
	}
	e := index.Entry{Key: key, Value: value}
	if len(r.chain) > 0 {
		e = undoEntry(r.chain[0].ID, key, value)
	}
	l.index.Apply([]index.Entry{e})
	return nil
}

// Note gives a new object of the live state its bytes. It is called at most once.
func (r *Remains) Note(object uint64, data []byte) error {
	r.salvage.noteObject, r.salvage.note = object, data
	for off := 0; off < len(data); off += chunkSize {
		if err := r.Put(chunkKey(object, int64(off)), nil); err != nil { // for the snapshots' sake
			return err
		}
	}
	return nil
}

// Objects lists those that have any chunk.
func (r *Remains) Objects() (objects []uint64, err error) {
	err = r.Scan(chunkPrefix, "", func(key string, _ []byte) bool {
		object, _ := splitChunkKey(key)
		objects = append(objects, object)
		return true
	})
	return slices.Compact(objects), err
}

func (r *Remains) chunksOf(object uint64) (map[int64]chunk, error) {
	all := map[int64]chunk{}
	return all, r.chunks(object, 0, MaxObjectSize, func(start int64, c chunk) bool {
		all[start] = c
		return true
	})
}

// Drop deletes an object.
func (r *Remains) Drop(object uint64) error {
	chunks, err := r.chunksOf(object)
	for start := range chunks {
		err = cmp.Or(err, r.Put(chunkKey(object, start), nil))
	}
	return err
}

// Contents describe an object.
type Contents struct {
	Size, Pages int64
	Stale       bool // a lost commit may have changed its bytes
	Unreadable  bool // some of them give an error
	Cut         bool // it had too many holes to mark, and ends early
}

// ReconcileObject makes an object fit the size and pages that the record under a key
// gives, or with no key finds them out. Wherever bytes may have been mapped by a
// record that is lost, reads fail from now on, and do not give zeros.
func (r *Remains) ReconcileObject(object uint64, key string, claimed Contents) (Contents, error) {
	chunks, err := r.chunksOf(object)
	if err != nil {
		return Contents{}, err
	}
	got, end := Contents{Size: claimed.Size}, int64(0)
	from, until := r.validity(key)
	for start, c := range chunks {
		since, till := r.validity(chunkKey(object, start))
		from, until = max(from, since), min(until, till)
		got.Pages += c.pages()
		end = max(end, start+int64(c[len(c)-1].end()))
		got.Stale = got.Stale || till <= r.version
	}
	// If the records were all right at one time, and no page is missing, they are
	// the object as it was then.
	whole := key != "" && from < until && got.Pages == claimed.Pages && end <= claimed.Size
	if !whole {
		sizeInDoubt := key != "" && r.Doubtful(key)
		if key == "" || sizeInDoubt {
			got.Size = max(got.Size, end)
		}
		if err := r.markLost(object, chunks, sizeInDoubt, &got); err != nil {
			return Contents{}, err
		}
	}
	for _, c := range chunks {
		got.Unreadable = got.Unreadable || slices.ContainsFunc(c, r.salvage.unreadable)
	}
	return got, nil
}

// markLost maps the holes that cannot be trusted to nowhere, and removes what
// lies past the size. It brings chunks and got up to date.
func (r *Remains) markLost(object uint64, chunks map[int64]chunk, all bool, got *Contents) error {
	reconciled, absent := maps.Clone(chunks), 0
	for start := int64(0); start < got.Size; start += chunkSize {
		if chunks[start] == nil {
			absent++
		}
		if absent > maxLostChunks {
			got.Size, got.Cut = start, true
		} else if all || r.Doubtful(chunkKey(object, start)) {
			reconciled[start] = chunks[start].filled()
		}
	}
	got.Pages = 0
	for start, c := range reconciled {
		_, to := within(start, 0, got.Size)
		c = chunk(nil).addRange(c, 0, to)
		if !slices.Equal(c, chunks[start]) {
			if err := r.Put(chunkKey(object, start), c.encode()); err != nil {
				return err
			}
		}
		chunks[start] = c
		got.Pages += c.pages()
	}
	return nil
}

// filled returns c with its gaps mapped to nowhere.
func (c chunk) filled() (out chunk) {
	var at uint32
	fill := func(to uint32) {
		if at < to {
			out = out.add(extent{at, to - at, nowhere, at})
		}
	}
	for _, e := range c {
		fill(e.at)
		out, at = out.add(e), e.end()
	}
	fill(chunkSize)
	return out
}

// unreadable finds lost inline data and lost segments. Other losses take a scrub.
func (s *salvage) unreadable(e extent) bool {
	return !s.stored[e.frame.Segment] || s.lostFrames[e.frame] && s.ledger.store.ReadAt(e.frame, make([]byte, e.size), int(e.off)) != nil
}

func (s *salvage) anyUnreadable() (found bool, err error) {
	err = s.ledger.index.Scan("", "", func(key string, value []byte) bool {
		_, list := extentsIn(key, value)
		extents, _ := decodeChunk(list) // reconcileSegments reports a malformed one
		found = slices.ContainsFunc(extents, s.unreadable)
		return !found
	})
	return found, err
}
