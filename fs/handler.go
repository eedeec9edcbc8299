package fs

import (
	"errors"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/lrcfs/lrcfs/internal/volume"
)

// forever is how long the kernel may cache what changes only through it.
const forever = 365 * 24 * time.Hour

// handler answers the kernel's requests. A node ID is an inode number, and open
// files have no state here: the kernel keeps offsets and locks, and holds a
// reference to the inode for as long as it is open.
type handler struct {
	fuse.RawFileSystem // answers ENOSYS
	volume             *volume.Volume
	kernel             *device
	pending            *pending
}

func newHandler(v *volume.Volume, kernel *device, p *pending) *handler {
	h := &handler{RawFileSystem: fuse.NewDefaultRawFileSystem(), volume: v, kernel: kernel, pending: p}
	v.OnSnapshotChange(func(name string, gone []volume.Ino) {
		for _, ino := range gone {
			h.uncache(ino)
		}
		// In this order, since dropping a name waits for a listing under way.
		kernel.dropName(uint64(volume.Snapshots), name)
		h.uncache(volume.Snapshots)
	})
	return h
}

// change returns the volume for a request that changes it. The request can be
// given up for as long as it waits, and then changes nothing.
func (h *handler) change(in *fuse.InHeader) *volume.Volume {
	id := in.Unique
	return h.volume.If(func() bool { return h.pending.claim(id) })
}

func (h *handler) String() string { return subtype }

// uncache makes the kernel drop the attributes and contents of ino.
func (h *handler) uncache(ino volume.Ino) { h.kernel.dropInode(uint64(ino), 0) }

// lifetime is how long the kernel may cache the attributes of ino or a name in
// it. Snapshots come and go without the kernel's knowledge.
func lifetime(ino volume.Ino) time.Duration {
	if ino == volume.Snapshots {
		return 0
	}
	return forever
}

func inode(in *fuse.InHeader) volume.Ino { return volume.Ino(in.NodeId) }

// privileged stands in for a capability check where the kernel does not tell its outcome.
func privileged(in *fuse.InHeader) bool { return in.Uid == 0 }

func status(err error) fuse.Status {
	if err == nil {
		return fuse.OK
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return fuse.Status(errno)
	}
	return fuse.EIO
}

func (h *handler) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	usage, err := h.volume.Usage()
	free := uint64(max(usage.FreeBytes, 0)) / volume.BlockSize
	*out = fuse.StatfsOut{
		Bsize: volume.BlockSize, Frsize: volume.BlockSize, NameLen: volume.MaxName,
		Blocks: uint64(usage.Bytes) / volume.BlockSize, Bfree: free, Bavail: free,
		Files: usage.Inodes, Ffree: usage.FreeInodes,
	}
	return status(err)
}

// Fsync also follows each write under O_SYNC or O_DSYNC: the kernel sends it.
func (h *handler) Fsync(_ <-chan struct{}, _ *fuse.FsyncIn) fuse.Status {
	return status(h.volume.Sync())
}

func (h *handler) FsyncDir(_ <-chan struct{}, _ *fuse.FsyncIn) fuse.Status {
	return status(h.volume.Sync())
}

func (h *handler) Ioctl(_ <-chan struct{}, _ *fuse.IoctlIn, _ []byte, _ *fuse.IoctlOut, _ []byte) fuse.Status {
	return fuse.Status(syscall.ENOTTY)
}
