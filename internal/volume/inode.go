package volume

import (
	"encoding/binary"
	"math"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// Ino is an inode number. Its high bits name the snapshot that the inode is
// seen through, and are zero in the live tree.
type Ino uint64

// inoBits is the width of a stored inode number.
const inoBits = 44

const (
	// Root is the root directory.
	Root Ino = 1
	// Snapshots is the directory that lists the snapshots. It is not stored.
	Snapshots Ino = 2

	firstIno Ino = 3
	// endIno is never given out: FUSE libraries reserve the number of all ones.
	endIno Ino = 1<<inoBits - 1
)

func (i Ino) snapshot() ledger.SnapshotID { return ledger.SnapshotID(i >> inoBits) }
func (i Ino) local() Ino                  { return i & (1<<inoBits - 1) }
func (i Ino) object() uint64              { return uint64(i.local()) }

// in returns the number of the stored inode i as seen through snap.
func (i Ino) in(snap ledger.SnapshotID) Ino { return Ino(snap)<<inoBits | i }

// frozen reports whether the inode can never be changed.
func (i Ino) frozen() bool { return i == Snapshots || i.snapshot() != ledger.Live }

// storable reports whether a record may refer to i.
func (i Ino) storable() bool { return i == Root || firstIno <= i && i < endIno }

// Time is a time stamp with the full range of the kernel's.
type Time struct {
	Sec  int64 // since 1970
	Nsec uint32
}

// TimeOf returns t as a time stamp.
func TimeOf(t time.Time) Time { return Time{Sec: t.Unix(), Nsec: uint32(t.Nanosecond())} }

func now() Time { return TimeOf(time.Now()) }

func (t Time) valid() bool { return t.Nsec < 1e9 }

// Owner is a user and a group.
type Owner struct{ UID, GID uint32 }

// Attr is what stat reports.
type Attr struct {
	Ino  Ino
	Mode uint32 // type and permissions, as in st_mode
	Owner
	Links               uint32
	Rdev                uint32
	Size                int64
	Blocks              int64 // of BlockSize bytes; holes take none
	Atime, Mtime, Ctime Time
}

func (a *Attr) kind() uint32 { return a.Mode & syscall.S_IFMT }
func (a *Attr) isDir() bool  { return a.kind() == syscall.S_IFDIR }

func validKind(kind uint32) bool {
	switch kind {
	case syscall.S_IFREG, syscall.S_IFDIR, syscall.S_IFLNK,
		syscall.S_IFCHR, syscall.S_IFBLK, syscall.S_IFIFO, syscall.S_IFSOCK:
		return true
	}
	return false
}

// inode is the stored record of a file of any type.
type inode struct {
	Attr
	hasXattrs bool   // spares most inodes the search for them
	target    string // of a symlink

	// For a directory:
	parent     Ino
	children   uint64
	nextCookie uint64
}

func newInode(ino Ino, mode uint32, owner Owner, t Time) *inode {
	n := &inode{Attr: Attr{Ino: ino, Mode: mode, Owner: owner, Atime: t, Mtime: t, Ctime: t}}
	if n.isDir() {
		n.Size, n.Blocks, n.nextCookie = BlockSize, 1, firstCookie
	}
	return n
}

func loadInode(r *ledger.Reader, ino Ino) (*inode, error) {
	b, err := r.Get(inodeKey(ino))
	if err != nil {
		return nil, err
	}
	if b == nil {
		return nil, refusal(syscall.ESTALE)
	}
	return decodeInode(ino, b)
}

func (n *inode) encode() []byte {
	b := make([]byte, 0, 48+len(n.target))
	head := uint64(n.Mode) << 1
	if n.hasXattrs {
		head |= 1
	}
	b = appendUvarints(b, head, uint64(n.UID), uint64(n.GID), uint64(n.Links))
	b = appendTime(b, n.Ctime, Time{})
	b = appendTime(b, n.Mtime, n.Ctime)
	b = appendTime(b, n.Atime, n.Mtime)
	switch n.kind() {
	case syscall.S_IFREG:
		b = appendUvarints(b, uint64(n.Size), uint64(n.Blocks))
	case syscall.S_IFDIR:
		b = appendUvarints(b, uint64(n.parent), n.children, n.nextCookie)
	case syscall.S_IFLNK:
		b = append(b, n.target...)
	case syscall.S_IFCHR, syscall.S_IFBLK:
		b = appendUvarints(b, uint64(n.Rdev))
	}
	return b
}

func decodeInode(ino Ino, b []byte) (*inode, error) {
	r := wire.NewReader(b)
	head := readUpTo(r, 1<<17-1)
	n := &inode{Attr: Attr{Ino: ino, Mode: uint32(head >> 1)}, hasXattrs: head&1 != 0}
	n.UID, n.GID = r.Uvarint32(), r.Uvarint32()
	n.Links = uint32(readUpTo(r, MaxLinks))
	n.Ctime = readTime(r, Time{})
	n.Mtime = readTime(r, n.Ctime)
	n.Atime = readTime(r, n.Mtime)
	ok := validKind(n.kind())
	switch n.kind() {
	case syscall.S_IFREG:
		n.Size, n.Blocks = int64(readUpTo(r, MaxFileSize)), int64(readUpTo(r, MaxFileSize/BlockSize))
	case syscall.S_IFDIR:
		n.Size, n.Blocks = BlockSize, 1
		n.parent, n.children, n.nextCookie = Ino(r.Uvarint()), r.Uvarint(), readUpTo(r, math.MaxInt64)
		ok = n.parent.storable() && n.nextCookie >= firstCookie
	case syscall.S_IFLNK:
		n.target = string(r.Rest())
		n.Size = int64(len(n.target))
		ok = checkTarget(n.target) == nil
	case syscall.S_IFCHR, syscall.S_IFBLK:
		n.Rdev = r.Uvarint32()
	}
	if r.Done() != nil || !ok {
		return nil, malformed("inode")
	}
	return n, nil
}

// appendTime stores t relative to base, in two bytes when they are equal.
func appendTime(b []byte, t, base Time) []byte {
	return binary.AppendUvarint(binary.AppendVarint(b, t.Sec-base.Sec), uint64(t.Nsec^base.Nsec))
}

func readTime(r *wire.Reader, base Time) Time {
	t := Time{Sec: base.Sec + r.Varint(), Nsec: base.Nsec ^ r.Uvarint32()}
	if !t.valid() {
		r.Fail()
	}
	return t
}

func readUpTo(r *wire.Reader, limit uint64) uint64 {
	x := r.Uvarint()
	if x > limit {
		r.Fail()
	}
	return x
}

func appendUvarints(b []byte, values ...uint64) []byte {
	for _, x := range values {
		b = binary.AppendUvarint(b, x)
	}
	return b
}
