package fs

import (
	"math"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/volume"
)

// fileOpenFlags keep a file's cached pages across opens, and spare close a
// request: every write has already reached the volume.
const fileOpenFlags = fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH

// Open exists to refuse writers. Were it left to the kernel, a shared mapping
// could change the cached pages of a file in a snapshot.
func (h *handler) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.OpenFlags = fileOpenFlags
	if in.Flags&syscall.O_ACCMODE != syscall.O_RDONLY {
		return status(h.volume.CheckWritable(inode(&in.InHeader)))
	}
	return fuse.OK
}

// Flush tells a kernel that predates FOPEN_NOFLUSH not to ask again.
func (h *handler) Flush(_ <-chan struct{}, _ *fuse.FlushIn) fuse.Status {
	return fuse.ENOSYS
}

func (h *handler) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	n, err := h.volume.Read(inode(&in.InHeader), int64(in.Offset), buf[:in.Size])
	if err != nil {
		return nil, status(err)
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (h *handler) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	to := volume.Target{
		Ino: inode(&in.InHeader), Offset: int64(in.Offset),
		DropSetID: in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0,
	}
	w, err := h.change(&in.InHeader).Write(to, data)
	return h.written(to, w), status(err)
}

func (h *handler) CopyFileRange(_ <-chan struct{}, in *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	to := volume.Target{Ino: volume.Ino(in.NodeIdOut), Offset: int64(in.OffOut), DropSetID: !privileged(&in.InHeader)}
	w, err := h.change(&in.InHeader).Copy(to, inode(&in.InHeader), int64(in.OffIn), int64(min(in.Len, math.MaxInt32)))
	return h.written(to, w), status(err)
}

func (h *handler) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	if in.Mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0 {
		return fuse.ENOTSUP
	}
	to := volume.Target{Ino: inode(&in.InHeader), Offset: int64(in.Offset), DropSetID: !privileged(&in.InHeader)}
	how := volume.Allocation{Zero: in.Mode&zeroing != 0, KeepSize: in.Mode&unix.FALLOC_FL_KEEP_SIZE != 0}
	w, err := h.change(&in.InHeader).Allocate(to, int64(in.Length), how)
	h.written(to, w)
	return status(err)
}

// written returns the count for a reply. Replies to writes carry no mode, so
// the kernel would go on honouring a dropped setuid bit unless it were told.
func (h *handler) written(to volume.Target, w volume.Written) uint32 {
	if w.ModeChanged {
		// Only the attributes: that takes no page locks, so it is safe while the kernel waits for a write.
		h.kernel.dropInode(uint64(to.Ino), -1)
	}
	return uint32(w.Bytes)
}

func (h *handler) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if in.Whence != unix.SEEK_DATA && in.Whence != unix.SEEK_HOLE {
		return fuse.EINVAL
	}
	off, err := h.volume.Seek(inode(&in.InHeader), int64(in.Offset), in.Whence == unix.SEEK_DATA)
	out.Offset = uint64(off)
	return status(err)
}
