package lrcfs

import (
	"errors"
	"io/fs"
	"path"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/volume"
)

// FileInfo describes a file of a volume. Sys returns a [*syscall.Stat_t], with the
// owner, the times, the inode number and the count of links.
type FileInfo interface {
	fs.FileInfo
	// Xattrs reads the file's extended attributes. They include its ACLs, in the
	// form that getxattr(2) gives.
	Xattrs() (map[string][]byte, error)

	ours() // so that methods can be added
}

type info struct {
	volume *Volume
	path   string
	attr   inode
}

var _ FileInfo = (*info)(nil)

func (*info) ours()                {}
func (i *info) Name() string       { return path.Base(i.path) }
func (i *info) Size() int64        { return i.attr.Size }
func (i *info) Mode() fs.FileMode  { return fileMode(i.attr.Mode) }
func (i *info) IsDir() bool        { return i.Mode().IsDir() }
func (i *info) ModTime() time.Time { return time.Unix(i.attr.Mtime.Sec, int64(i.attr.Mtime.Nsec)) }
func (i *info) String() string     { return fs.FormatFileInfo(i) }

func (i *info) Sys() any {
	a := i.attr
	st := &syscall.Stat_t{
		Ino: uint64(a.Ino), Mode: a.Mode, Uid: a.UID, Gid: a.GID, Rdev: uint64(a.Rdev),
		Size: a.Size, Blksize: volume.BlockSize, Blocks: a.Blocks * (volume.BlockSize / 512),
		Atim: timespec(a.Atime), Mtim: timespec(a.Mtime), Ctim: timespec(a.Ctime),
	}
	setLinks(&st.Nlink, a.Links)
	return st
}

// setLinks suits the field's width, which differs between amd64 and arm64.
func setLinks[T uint32 | uint64](field *T, links uint32) { *field = T(links) }

func timespec(t volume.Time) syscall.Timespec {
	return syscall.Timespec{Sec: t.Sec, Nsec: int64(t.Nsec)}
}

func (i *info) Xattrs() (map[string][]byte, error) {
	list, err := i.volume.query(query{Op: opListXattrs, handle: i.attr.handle()})
	if err != nil {
		return nil, pathError("listxattr", i.path, err)
	}
	xattrs := map[string][]byte{}
	for _, name := range list.Names {
		value, err := i.volume.query(query{Op: opGetXattr, handle: i.attr.handle(), Name: name})
		switch {
		case err == nil:
			xattrs[string(name)] = value.Data
		case !errors.Is(err, syscall.ENODATA): // it may have been removed since
			return nil, pathError("getxattr", i.path, err)
		}
	}
	return xattrs, nil
}

var fileTypes = map[uint32]fs.FileMode{
	syscall.S_IFDIR: fs.ModeDir, syscall.S_IFLNK: fs.ModeSymlink, syscall.S_IFIFO: fs.ModeNamedPipe,
	syscall.S_IFSOCK: fs.ModeSocket, syscall.S_IFBLK: fs.ModeDevice, syscall.S_IFCHR: fs.ModeDevice | fs.ModeCharDevice,
}

func fileMode(stored uint32) fs.FileMode {
	mode := fileTypes[stored&syscall.S_IFMT] | fs.FileMode(stored).Perm()
	if stored&syscall.S_ISUID != 0 {
		mode |= fs.ModeSetuid
	}
	if stored&syscall.S_ISGID != 0 {
		mode |= fs.ModeSetgid
	}
	if stored&syscall.S_ISVTX != 0 {
		mode |= fs.ModeSticky
	}
	return mode
}

// An entry is a line of a listing.
type entry struct {
	volume *Volume
	path   string
	listed volume.Entry
	epoch  uint64
}

func (e *entry) Name() string      { return e.listed.Name }
func (e *entry) Type() fs.FileMode { return fileMode(e.listed.Attr.Mode).Type() }
func (e *entry) IsDir() bool       { return e.Type().IsDir() }
func (e *entry) String() string    { return fs.FormatDirEntry(e) }

func (e *entry) Info() (fs.FileInfo, error) {
	if e.listed.Held {
		return &info{e.volume, e.path, inode{e.listed.Attr, e.epoch}}, nil
	}
	attr, err := e.volume.stat(handle{Ino: e.listed.Attr.Ino})
	if err != nil {
		return nil, pathError("lstat", e.path, err)
	}
	return &info{e.volume, e.path, attr}, nil
}
