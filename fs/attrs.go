package fs

import (
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/volume"
)

// sectorSize is the unit of st_blocks.
const sectorSize = 512

func fuseAttr(a volume.Attr) fuse.Attr {
	return fuse.Attr{
		Ino: uint64(a.Ino), Mode: a.Mode, Nlink: a.Links, Rdev: a.Rdev,
		Owner: fuse.Owner{Uid: a.UID, Gid: a.GID},
		Size:  uint64(a.Size), Blocks: uint64(a.Blocks) * (volume.BlockSize / sectorSize), Blksize: volume.BlockSize,
		Atime: uint64(a.Atime.Sec), Atimensec: a.Atime.Nsec,
		Mtime: uint64(a.Mtime.Sec), Mtimensec: a.Mtime.Nsec,
		Ctime: uint64(a.Ctime.Sec), Ctimensec: a.Ctime.Nsec,
	}
}

func (h *handler) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	attr, err := h.volume.Stat(inode(&in.InHeader))
	out.Attr = fuseAttr(attr)
	out.SetTimeout(lifetime(attr.Ino))
	return status(err)
}

func (h *handler) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	ino, change := inode(&in.InHeader), attrChange(in)
	if change == (volume.AttrChange{}) {
		// chown(-1, -1) arrives as a request for nothing, and the kernel has not
		// checked that the caller may change the mode.
		old, err := h.volume.Stat(ino)
		if err != nil {
			return status(err)
		}
		change.DropSetID = in.Caller.Uid == old.UID || privileged(&in.InHeader)
	}
	attr, err := h.change(&in.InHeader).SetAttr(ino, change)
	out.Attr = fuseAttr(attr)
	out.SetTimeout(lifetime(ino))
	return status(err)
}

func attrChange(in *fuse.SetAttrIn) volume.AttrChange {
	change := volume.AttrChange{DropSetID: in.Valid&fuse.FATTR_KILL_SUIDGID != 0}
	if perm, ok := in.GetMode(); ok {
		change.Perm = &perm
	}
	if uid, ok := in.GetUID(); ok {
		change.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		change.GID = &gid
	}
	if size, ok := in.GetSize(); ok {
		change.Size = new(int64(size))
	}
	now := volume.TimeOf(time.Now())
	stamp := func(set, setToNow uint32, sec uint64, nsec uint32) *volume.Time {
		switch {
		case in.Valid&setToNow != 0:
			return &now
		case in.Valid&set != 0:
			return &volume.Time{Sec: int64(sec), Nsec: nsec}
		}
		return nil
	}
	change.Atime = stamp(fuse.FATTR_ATIME, fuse.FATTR_ATIME_NOW, in.Atime, in.Atimensec)
	change.Mtime = stamp(fuse.FATTR_MTIME, fuse.FATTR_MTIME_NOW, in.Mtime, in.Mtimensec)
	return change
}

func (h *handler) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	value, err := h.volume.GetXattr(inode(in), name)
	if err != nil {
		return 0, status(err)
	}
	return deliver(dest, value)
}

func (h *handler) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	names, err := h.volume.ListXattrs(inode(in))
	if err != nil {
		return 0, status(err)
	}
	var list []byte
	for _, name := range names {
		if privileged(in) || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return deliver(dest, list)
}

// deliver copies value to dest, or says how much room it needs.
func deliver(dest, value []byte) (uint32, fuse.Status) {
	if len(value) > len(dest) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(copy(dest, value)), fuse.OK
}

func (h *handler) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	mode := volume.XattrMode{Create: in.Flags&unix.XATTR_CREATE != 0, Replace: in.Flags&unix.XATTR_REPLACE != 0}
	dropSetGID := in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID != 0
	return status(h.change(&in.InHeader).SetXattr(inode(&in.InHeader), name, value, mode, dropSetGID))
}

func (h *handler) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return status(h.change(in).RemoveXattr(inode(in), name))
}
