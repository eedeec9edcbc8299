package repair

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/hostfs"
	"github.com/lrcfs/lrcfs/internal/wire"
)

const (
	// maxBookmarkSize is far above what the largest roster needs.
	maxBookmarkSize = 4 << 10
	// maxAskedAge is how old a part may be of a scrub that someone has asked for.
	maxAskedAge = 30 * 24 * time.Hour
)

// A bookmark tells how far a scrub of all segments has got. Losing it only makes the
// scrub start over, so it is not synced, and its errors are passed over.
type bookmark struct {
	path    string // empty if it is not kept
	volume  format.VolumeID
	asked   bool
	started time.Time
	last    format.SegmentID // the segments up to this one were left sound
	nodes   []visited        // those that were present throughout
	stuck   bool             // a segment was not left sound, so the next try must come back to it
}

// A visited is a node as the scrub found it. A rebuild on another host changes it.
type visited struct {
	id          format.NodeID
	incarnation uint32
	stamped     bool // no copy on it was unchecked
}

func visit(c *fleet.Connection) visited { return visited{c.ID, c.Incarnation(), c.Stamped()} }

// loadBookmark returns the stored bookmark if a scrub of these nodes may go on from
// it, and otherwise a new one.
func (r *Repairer) loadBookmark(conns fleet.Connections, asked bool) *bookmark {
	r.marking.Lock()
	defer r.marking.Unlock()
	r.rebuilt = format.SegmentID{}
	fresh := &bookmark{path: r.options.Bookmark, volume: r.fleet.Volume(), asked: asked, started: time.Now()}
	b := r.storedBookmark()
	if !b.moved() || asked && (!b.asked || time.Since(b.started).Abs() > maxAskedAge) {
		return fresh
	}
	if slices.ContainsFunc(conns, func(c *fleet.Connection) bool { return c != nil && !b.credits(c) }) {
		return fresh
	}
	return b
}

// storedBookmark returns one that has not moved if there is none to go on from.
func (r *Repairer) storedBookmark() *bookmark {
	b := &bookmark{path: r.options.Bookmark, volume: r.fleet.Volume()}
	if !b.load() || r.fleet.LostBefore() {
		return new(bookmark)
	}
	return b
}

// credits reports whether the scrub so far has taken in the node as it is.
func (b *bookmark) credits(c *fleet.Connection) bool {
	return slices.Contains(b.nodes, visit(c)) && !c.ScrubbedAfter(b.started)
}

// noteRebuilt comes before a node gets an unchecked copy, which no bookmark may cover.
func (r *Repairer) noteRebuilt(id format.SegmentID) {
	r.marking.Lock()
	defer r.marking.Unlock()
	if id.Kind != format.KindKeys && (r.rebuilt == format.SegmentID{} || id.Compare(r.rebuilt) < 0) {
		r.rebuilt = id
	}
	if b := (bookmark{path: r.options.Bookmark, volume: r.fleet.Volume()}); b.load() && b.covers(id) {
		_ = os.Remove(b.path)
	}
}

// moved reports whether the scrub has been through any segment but the keys.
func (b *bookmark) moved() bool { return b.last != format.SegmentID{} }

// covers reports whether a segment needs no further look. The keys always get one.
func (b *bookmark) covers(id format.SegmentID) bool {
	return id.Kind != format.KindKeys && id.Compare(b.last) <= 0
}

// advance notes that the scrub has been through a segment.
func (r *Repairer) advance(b *bookmark, id format.SegmentID, sound bool, conns fleet.Connections) {
	r.marking.Lock()
	defer r.marking.Unlock()
	rebuiltBehind := r.rebuilt != format.SegmentID{} && r.rebuilt.Compare(id) <= 0 && id.Kind != format.KindKeys
	b.stuck = b.stuck || !sound || rebuiltBehind
	if b.stuck || id.Kind == format.KindKeys || b.covers(id) {
		return
	}
	b.last, b.nodes = id, nil
	for _, c := range conns {
		if c.Alive() {
			b.nodes = append(b.nodes, visit(c))
		}
	}
	b.store()
}

func (b *bookmark) bytes() []byte {
	out := binary.BigEndian.AppendUint64(slices.Clone(b.volume[:]), uint64(b.started.Unix()))
	out = binary.AppendUvarint(b.last.Append(append(out, flag(b.asked))), uint64(len(b.nodes)))
	for _, n := range b.nodes {
		out = binary.BigEndian.AppendUint16(out, uint16(n.id))
		out = append(binary.BigEndian.AppendUint32(out, n.incarnation), flag(n.stamped))
	}
	return binary.BigEndian.AppendUint32(out, crc32.ChecksumIEEE(out))
}

func flag(set bool) byte {
	if set {
		return 1
	}
	return 0
}

// load reports whether the file holds an intact bookmark of this volume.
func (b *bookmark) load() bool {
	f, err := os.Open(b.path)
	if err != nil {
		return false
	}
	defer f.Close()
	stored, _ := io.ReadAll(io.LimitReader(f, maxBookmarkSize)) // a part fails the comparison
	r := wire.NewReader(stored)
	r.Bytes(len(b.volume))
	b.started, b.asked, b.last = time.Unix(int64(r.U64()), 0), r.U8() == 1, format.ReadSegmentID(r)
	for range r.Count(2) {
		b.nodes = append(b.nodes, visited{format.NodeID(r.U16()), r.U32(), r.U8() == 1})
	}
	return bytes.Equal(stored, b.bytes())
}

func (b *bookmark) store() {
	if b.path == "" {
		return
	}
	draft := b.path + ".new"
	_ = os.Remove(draft)
	f, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return
	}
	hostfs.HandOver(draft)
	_, err = f.Write(b.bytes())
	if errors.Join(err, f.Close()) == nil {
		_ = os.Rename(draft, b.path)
	}
}
