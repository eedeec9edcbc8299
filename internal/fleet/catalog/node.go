package catalog

import (
	"errors"
	"maps"
	"math"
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

	Stored  int64                      // the bytes of its files; change them by SetFile and DropFile
	Files   int                        // their count
	Unknown map[format.SegmentID]error // listed, and could not be examined

	// Listed says that a listing of all its files has ended since it was last away.
	// Until then only those from ListedFrom on are known, and it is taken to have the
	// earlier ones of the epochs up to PresumedTo.
	Listed     bool
	PresumedTo uint64
	ListedFrom format.SegmentID

	Disturbed time.Time     // when files last vanished from it
	Incoming  int64         // bytes of repairs under way
	Unprobed  func() int64  // bytes written since the probe that told the free space
	Refused   syscall.Errno // why the last write failed, or zero; set by NoteWrite

	catalog  *Catalog
	slot     int
	suspect  map[format.SegmentID]string // why its copy may be wrong
	clock    uint32                      // counts the listings that have begun
	listings int                         // under way
	removed  map[format.SegmentID]bool   // by us, while there were any
}

// NewNode returns one that is absent, and has no files. It can take none until Add.
func NewNode(l *membership.Location, unprobed func() int64) *Node {
	return &Node{
		Location: l, Unprobed: unprobed, Unknown: map[format.SegmentID]error{}, ListedFrom: afterAll,
		suspect: map[format.SegmentID]string{}, removed: map[format.SegmentID]bool{}, clock: 1,
	}
}

var afterAll = format.SegmentID{Epoch: math.MaxUint64}

// Unlist says that the node's files may have changed in any way.
func (n *Node) Unlist() { n.Listed, n.PresumedTo, n.ListedFrom = false, 0, afterAll }

// Add has the catalog keep track of a node's files, unless it does already.
func (c *Catalog) Add(n *Node) {
	if n.catalog == nil {
		n.catalog, n.slot = c, len(c.all)
		c.all = append(c.all, n)
	}
}

// Tail returns the node's newest segment of each kind that is appended to, up to an epoch.
func (n *Node) Tail(epoch uint64) []format.SegmentID {
	newest := map[format.Kind]format.SegmentID{}
	for id := range n.All {
		if id.Kind != format.KindKeys && id.Epoch <= epoch && id.Compare(newest[id.Kind]) > 0 {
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
