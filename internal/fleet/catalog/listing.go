package catalog

import "github.com/lrcfs/lrcfs/internal/format"

// A Listing takes in a node's files as they are found, while the node is in use. What
// has been learnt of a file since the listing began is newer, and stays.
type Listing struct {
	Differs bool // something was not as it was known
	Shrunk  bool // a segment that the volume needs has become shorter, or gone

	node  *Node
	from  format.SegmentID
	began uint32
	added int
}

// BeginListing starts one of the segments from the given one on. It must be closed.
func (n *Node) BeginListing(from format.SegmentID) *Listing {
	n.clock++
	n.listings++
	return &Listing{node: n, from: from, began: n.clock}
}

// Add takes in a file, and why it could not be examined if that is so.
func (l *Listing) Add(id format.SegmentID, size int64, err error) {
	n := l.node
	r := n.catalog.rows[id]
	was, now := r.fileOn(n), file{sizeField(size), l.began}
	if was.seen >= l.began || n.removed[id] {
		return
	}
	l.Differs = l.Differs || was.size != now.size || (n.Unknown[id] == nil) != (err == nil)
	l.Shrunk = l.Shrunk || now.size < was.size && err == nil && was.seen != 0 && r.needed
	delete(n.Unknown, id)
	if err != nil {
		n.Unknown[id] = err
	}
	l.added++
	if was.size == now.size {
		r.files[n.slot] = now
	} else {
		n.catalog.edit(id, func(r *row) { r.put(n, now) })
	}
}

// Complete says that every file has been added, so that the others have gone.
func (l *Listing) Complete() {
	n := l.node
	if allFound := l.added == n.Files && len(n.removed) == 0; !allFound {
		l.dropUnseen()
	}
	if l.from.Compare(n.ListedFrom) < 0 {
		n.ListedFrom = l.from
	}
	if l.from == (format.SegmentID{}) {
		l.Differs, n.Listed = l.Differs || !n.Listed, true
	}
}

func (l *Listing) dropUnseen() {
	rows := l.node.catalog.rows
	if l.from != (format.SegmentID{}) { // it is for the journals and checkpoints
		rows = l.node.catalog.metadata
	}
	for id, r := range rows {
		if f := r.fileOn(l.node); f.exists() && f.seen < l.began && id.Compare(l.from) >= 0 {
			l.Differs, l.Shrunk = true, l.Shrunk || r.needed && f.seen != 0
			l.node.forget(id)
		}
	}
}

// Close ends the listing, complete or not.
func (l *Listing) Close() {
	l.node.listings--
	if l.node.listings == 0 {
		clear(l.node.removed)
	}
}
