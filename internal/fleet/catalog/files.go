package catalog

import (
	"math"

	"github.com/lrcfs/lrcfs/internal/format"
)

// A file is one node's copy of a segment. A large volume has millions.
type file struct {
	size uint32 // its length plus 1, or 0 if there is none
	seen uint32 // the node's clock when that was learnt; 0 if it is only presumed
}

// sizeField clips a length, which loses nothing: no segment comes near it.
func sizeField(length int64) uint32 { return uint32(min(length, math.MaxUint32-1)) + 1 }

func (f file) exists() bool  { return f.size != 0 }
func (f file) length() int64 { return max(int64(f.size)-1, 0) }

// fileOn accepts a nil row.
func (r *row) fileOn(n *Node) file {
	if r == nil || n.slot >= len(r.files) {
		return file{}
	}
	return r.files[n.slot]
}

func (r *row) put(n *Node, f file) {
	for len(r.files) <= n.slot {
		r.files = append(r.files, file{})
	}
	old := r.files[n.slot]
	r.files[n.slot] = f
	n.Stored += f.length() - old.length()
	n.Files += int(min(f.size, 1)) - int(min(old.size, 1))
}

func (n *Node) file(id format.SegmentID) file { return n.catalog.rows[id].fileOn(n) }

// SetFile records the length of the node's copy of a segment.
func (n *Node) SetFile(id format.SegmentID, size int64) {
	n.catalog.edit(id, func(r *row) { r.put(n, file{sizeField(size), n.clock}) })
}

// DropFile forgets all about the node's copy of a segment.
func (n *Node) DropFile(id format.SegmentID) {
	n.forget(id)
	if n.listings > 0 {
		n.removed[id] = true
	}
}

func (n *Node) forget(id format.SegmentID) {
	delete(n.Unknown, id)
	n.catalog.edit(id, func(r *row) {
		r.put(n, file{})
		delete(n.suspect, id)
	})
}

// Size returns the length of the node's copy of a segment, or 0.
func (n *Node) Size(id format.SegmentID) int64 { return n.file(id).length() }

// Holds reports whether the node is present, with a segment up to length.
func (n *Node) Holds(id format.SegmentID, length int64) bool {
	if f := n.file(id); f.exists() {
		return n.Present && f.length() >= length
	}
	return n.Present && !n.catalog.loaded && n.presumes(id)
}

func (n *Node) presumes(id format.SegmentID) bool {
	return id.Epoch <= n.PresumedTo && id.Compare(n.ListedFrom) < 0
}

// Suspicion returns why the node's copy of a segment may be wrong, or "".
func (n *Node) Suspicion(id format.SegmentID) string { return n.suspect[id] }

// SetSuspicion records that, and with "" clears it.
func (n *Node) SetSuspicion(id format.SegmentID, reason string) {
	n.catalog.edit(id, func(*row) {
		n.suspect[id] = reason
		if reason == "" {
			delete(n.suspect, id)
		}
	})
}

// All yields the node's files and their lengths, in no order.
func (n *Node) All(yield func(format.SegmentID, int64) bool) { n.filesIn(n.catalog.rows, yield) }

// Metadata is All without the segments of file data.
func (n *Node) Metadata(yield func(format.SegmentID, int64) bool) {
	n.filesIn(n.catalog.metadata, yield)
}

// dead yields the files that the volume does not need.
func (n *Node) dead(yield func(format.SegmentID, int64) bool) { n.filesIn(n.catalog.dead, yield) }

func (n *Node) filesIn(set rows, yield func(format.SegmentID, int64) bool) {
	for id, r := range set {
		if f := r.fileOn(n); f.exists() && !yield(id, f.length()) {
			return
		}
	}
}
