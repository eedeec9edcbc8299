package catalog

import (
	"errors"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
)

// A Node is what is known of the files and the disk at one location.
type Node struct {
	*membership.Location
	ID      format.NodeID // of the node that the location stands for, if Member
	Member  bool
	Present bool   // it has a connection
	Joined  uint64 // the epoch that was recorded through that connection
	LeftOut bool   // it is full, and writes that free space go on without it

	Files   map[format.SegmentID]int64  // their lengths; change it by SetFile and DropFile
	Stored  int64                       // their sum
	Suspect map[format.SegmentID]string // why its copy may be wrong
	Unknown map[format.SegmentID]error  // listed, and could not be examined

	Disturbed time.Time     // when files last vanished from it
	Incoming  int64         // bytes of repairs under way
	Unprobed  func() int64  // bytes written since the probe that told the free space
	Refused   syscall.Errno // why the last write failed, or zero; set by NoteWrite
}

// NewNode returns one that is absent, and has no files.
func NewNode(l *membership.Location, unprobed func() int64) *Node {
	return &Node{Location: l, Files: map[format.SegmentID]int64{}, Suspect: map[format.SegmentID]string{}, Unprobed: unprobed}
}

// SetFile records the length of the node's copy of a segment.
func (n *Node) SetFile(id format.SegmentID, size int64) {
	n.Stored += size - n.Files[id]
	n.Files[id] = size
}

// DropFile forgets all about the node's copy of a segment.
func (n *Node) DropFile(id format.SegmentID) {
	n.Stored -= n.Files[id]
	delete(n.Files, id)
	delete(n.Suspect, id)
	delete(n.Unknown, id)
}

// Holds reports whether the node is present, with a segment up to length.
func (n *Node) Holds(id format.SegmentID, length int64) bool {
	size, ok := n.Files[id]
	return n.Present && ok && size >= length
}

// Tail returns the node's newest segment of each kind that is appended to.
func (n *Node) Tail() []format.SegmentID {
	newest := map[format.Kind]format.SegmentID{}
	for id := range n.Files {
		if id.Kind != format.KindKeys && id.Compare(newest[id.Kind]) > 0 {
			newest[id.Kind] = id
		}
	}
	return slices.Collect(maps.Values(newest))
}

// NoteWrite remembers why a disk that answers probes takes no writes.
func (n *Node) NoteWrite(err error) {
	n.Refused = 0
	for _, errno := range []syscall.Errno{syscall.EROFS, syscall.EIO, syscall.EACCES, syscall.EPERM, syscall.ENOSPC} {
		if errors.Is(err, errno) {
			n.Refused = errno
		}
	}
}

// Refusal returns why a disk that is not merely full takes no writes, or zero.
func (n *Node) Refusal() syscall.Errno {
	if n.Refused != 0 && n.Refused != syscall.ENOSPC {
		return n.Refused
	}
	return n.Probe.Info.Refusal
}

// TakesWrites is false for a node that is absent, or present only for reading.
func (n *Node) TakesWrites() bool { return n.Present && n.Refusal() == 0 }

// Settled reports whether the node has been left alone for long enough that an
// rm -rf has finished.
func (n *Node) Settled() bool { return time.Since(n.Disturbed) >= 1500*time.Millisecond }

// Ready reports whether a node should be sent writes.
func (n *Node) Ready() bool { return n.TakesWrites() && n.Settled() && !n.LeftOut }

// A Listing is a node's segment files at one time.
type Listing struct {
	Files   map[format.SegmentID]int64
	Unknown map[format.SegmentID]error
}

// Merge applies a listing, except to the files that we changed while it was taken;
// before is n.Files from when it began. It reports whether anything differs, and
// whether a segment that the volume needs has shrunk or gone.
func (c *Catalog) Merge(n *Node, before map[format.SegmentID]int64, listing Listing) (differs, shrunk bool) {
	differs = len(n.Unknown) != len(listing.Unknown)
	n.Unknown = listing.Unknown
	for id, was := range before {
		now, kept := n.Files[id]
		size, listed := listing.Files[id]
		if !kept || listed && size >= was {
			continue
		}
		differs = true
		shrunk = shrunk || c.segments[id] != nil && listing.Unknown[id] == nil
		if listed {
			n.SetFile(id, min(size, now))
		} else {
			n.DropFile(id)
		}
	}
	for id, size := range listing.Files {
		was, knew := before[id]
		now, know := n.Files[id]
		untouched := knew == know && was == now
		if untouched && (!know || size > now) {
			n.SetFile(id, size)
			differs = true
		}
	}
	return differs, shrunk
}
