package fs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/volume"
)

// go-fuse answers for takenName in the root by itself, so a file that was given
// that name could be neither read nor removed. Only a rename to it gets through.
const takenName = ".go-fuse-epoll-hack"

// fillEntry describes a name in dir.
func (h *handler) fillEntry(out *fuse.EntryOut, dir volume.Ino, attr volume.Attr) {
	out.NodeId, out.Generation, out.Attr = uint64(attr.Ino), uint64(h.volume.Generation(attr.Ino)), fuseAttr(attr)
	out.SetEntryTimeout(lifetime(dir))
	out.SetAttrTimeout(lifetime(attr.Ino))
}

func (h *handler) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	attr, err := h.lookup(inode(in), name)
	if errors.Is(err, syscall.ENOENT) {
		// Success with node ID 0 is a miss that the kernel may remember.
		out.SetEntryTimeout(lifetime(inode(in)))
		return fuse.OK
	}
	if err == nil && !h.pending.claim(in.Unique) {
		h.volume.Forget(attr.Ino, 1)
		return fuse.EINTR
	}
	h.fillEntry(out, inode(in), attr)
	return status(err)
}

func (h *handler) lookup(dir volume.Ino, name string) (volume.Attr, error) {
	if name == "." || name == ".." { // a path walk never asks for these
		return h.volume.LookupHandle(dir, name == "..")
	}
	return h.volume.Lookup(dir, name)
}

func (h *handler) Forget(node, count uint64) {
	h.volume.Forget(volume.Ino(node), count)
}

func spec(in *fuse.InHeader, mode, umask uint32) volume.Spec {
	return volume.Spec{Mode: mode, Umask: umask, Owner: volume.Owner{UID: in.Uid, GID: in.Gid}}
}

func (h *handler) create(in *fuse.InHeader, name string, s volume.Spec, out *fuse.EntryOut) fuse.Status {
	attr, err := h.change(in).Create(inode(in), name, s)
	h.fillEntry(out, inode(in), attr)
	return status(err)
}

func (h *handler) Create(_ <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	out.OpenFlags = fileOpenFlags
	return h.create(&in.InHeader, name, spec(&in.InHeader, syscall.S_IFREG|in.Mode, in.Umask), &out.EntryOut)
}

func (h *handler) Tmpfile(_ <-chan struct{}, in *fuse.CreateIn, out *fuse.CreateOut) fuse.Status {
	dir := inode(&in.InHeader)
	attr, err := h.change(&in.InHeader).CreateUnnamed(dir, spec(&in.InHeader, syscall.S_IFREG|in.Mode, in.Umask))
	h.fillEntry(&out.EntryOut, dir, attr)
	out.OpenFlags = fileOpenFlags
	return status(err)
}

func (h *handler) Mkdir(_ <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return h.create(&in.InHeader, name, spec(&in.InHeader, syscall.S_IFDIR|in.Mode, in.Umask), out)
}

func (h *handler) Mknod(_ <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	s := spec(&in.InHeader, in.Mode, in.Umask)
	s.Rdev = in.Rdev
	return h.create(&in.InHeader, name, s, out)
}

func (h *handler) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	s := spec(in, syscall.S_IFLNK, 0)
	s.Target = target
	return h.create(in, name, s, out)
}

func (h *handler) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := h.volume.Readlink(inode(in))
	return []byte(target), status(err)
}

func (h *handler) Link(_ <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	dir := inode(&in.InHeader)
	attr, err := h.change(&in.InHeader).Link(volume.Ino(in.Oldnodeid), dir, name)
	h.fillEntry(out, dir, attr)
	return status(err)
}

func (h *handler) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return status(h.change(in).Unlink(inode(in), name))
}

func (h *handler) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return status(h.change(in).Rmdir(inode(in), name))
}

var renameModes = map[uint32]volume.RenameMode{
	0: volume.Replace, unix.RENAME_NOREPLACE: volume.NoReplace, unix.RENAME_EXCHANGE: volume.Exchange,
}

func (h *handler) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	if volume.Ino(in.Newdir) == volume.Root && newName == takenName {
		return fuse.EPERM
	}
	mode, known := renameModes[in.Flags&^unix.RENAME_WHITEOUT]
	if !known {
		return fuse.EINVAL
	}
	v, oldDir, newDir := h.change(&in.InHeader), inode(&in.InHeader), volume.Ino(in.Newdir)
	var moved []volume.Ino
	var err error
	if in.Flags&unix.RENAME_WHITEOUT != 0 {
		moved, err = v.RenameWithWhiteout(oldDir, oldName, newDir, newName, mode, volume.Owner{UID: in.Uid, GID: in.Gid})
	} else {
		moved, err = v.Rename(oldDir, oldName, newDir, newName, mode)
	}
	for _, dir := range moved {
		h.uncache(dir)
	}
	return status(err)
}

// OpenDir tells the kernel not to ask again, if it can be told. It then keeps
// every listing.
func (h *handler) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	if h.kernel.offers&fuse.CAP_NO_OPENDIR_SUPPORT != 0 {
		return fuse.ENOSYS
	}
	if lifetime(inode(&in.InHeader)) > 0 {
		out.OpenFlags = fuse.FOPEN_CACHE_DIR | fuse.FOPEN_KEEP_CACHE
	}
	return fuse.OK
}

func fuseEntry(e volume.Entry) fuse.DirEntry {
	return fuse.DirEntry{Name: e.Name, Ino: uint64(e.Attr.Ino), Mode: e.Attr.Mode, Off: e.Cookie}
}

func (h *handler) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return status(h.volume.List(inode(&in.InHeader), in.Offset, false, func(e volume.Entry) bool {
		return out.AddDirEntry(fuseEntry(e))
	}))
}

func (h *handler) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	dir := inode(&in.InHeader)
	err := h.volume.List(dir, in.Offset, true, func(e volume.Entry) bool {
		if e.Held && !h.pending.claim(in.Unique) {
			return false
		}
		entry := out.AddDirLookupEntry(fuseEntry(e))
		if entry != nil && e.Held {
			h.fillEntry(entry, dir, e.Attr)
		}
		return entry != nil
	})
	if len(out.Bytes()) > 0 {
		// The kernel must get the references that were taken for it. Its next
		// request starts where an error was, and gets that.
		return fuse.OK
	}
	return status(err)
}
