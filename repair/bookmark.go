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

// maxBookmarkSize is far above what the largest roster needs.
const maxBookmarkSize = 4 << 10

// A bookmark tells how far a scrub of everything has got. Losing it only makes the
// scrub start over, so it is not synced, and its errors are passed over.
type bookmark struct {
	path    string // empty if it is not kept
	volume  format.VolumeID
	started time.Time
	last    format.SegmentID // the segments up to this one were left sound
	nodes   []format.NodeID  // those that were present throughout
	stuck   bool             // a segment was not left sound, so the next try must come back to it
}

func (r *Repairer) newBookmark(path string) *bookmark {
	return &bookmark{path: path, volume: r.fleet.Volume(), started: time.Now()}
}

// loadBookmark returns the stored bookmark if a scrub of these nodes may go on from
// it, and otherwise a new one.
//
// Going on only renews a node's stamp. It never gives one to a node that has none,
// because a rebuild, on any host, may have put unchecked copies behind the bookmark.
func (r *Repairer) loadBookmark(conns fleet.Connections) *bookmark {
	fresh := r.newBookmark(r.options.Bookmark)
	b := *fresh
	if !b.load() || r.fleet.LostBefore() {
		return fresh
	}
	for _, c := range conns {
		if c != nil && (!slices.Contains(b.nodes, c.ID) || !c.ScrubbedBefore(b.started)) {
			return fresh
		}
	}
	return &b
}

// moved reports whether the scrub has been through any segment but the keys.
func (b *bookmark) moved() bool { return b.last != format.SegmentID{} }

// covers reports whether a segment needs no further look. The keys always get one.
func (b *bookmark) covers(id format.SegmentID) bool {
	return id.Kind != format.KindKeys && id.Compare(b.last) <= 0
}

// advance notes that the scrub has been through a segment.
func (b *bookmark) advance(id format.SegmentID, sound bool, conns fleet.Connections) {
	b.stuck = b.stuck || !sound
	if b.stuck || id.Kind == format.KindKeys || b.covers(id) {
		return
	}
	b.last, b.nodes = id, nil
	for _, c := range conns {
		if c.Alive() {
			b.nodes = append(b.nodes, c.ID)
		}
	}
	b.store()
}

func (b *bookmark) bytes() []byte {
	out := binary.BigEndian.AppendUint64(slices.Clone(b.volume[:]), uint64(b.started.Unix()))
	out = binary.AppendUvarint(b.last.Append(out), uint64(len(b.nodes)))
	for _, id := range b.nodes {
		out = binary.BigEndian.AppendUint16(out, uint16(id))
	}
	return binary.BigEndian.AppendUint32(out, crc32.ChecksumIEEE(out))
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
	b.started, b.last = time.Unix(int64(r.U64()), 0), format.ReadSegmentID(r)
	for range r.Count(2) {
		b.nodes = append(b.nodes, format.NodeID(r.U16()))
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
