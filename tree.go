package lrcfs

import (
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/volume"
)

// maxLinks is the kernel's limit on the symbolic links in one path.
const maxLinks = 40

// A tree is the live files or those of a snapshot.
type tree struct {
	volume *Volume
	root   volume.Ino
}

var _ interface {
	fs.ReadDirFS
	fs.StatFS
	fs.ReadLinkFS
} = (*tree)(nil)

func (t *tree) Open(name string) (fs.File, error) {
	attr, err := t.find(name, true)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return t.newFile(name, attr), nil
}

func (t *tree) newFile(name string, attr inode) *file {
	return &file{volume: t.volume, path: name, handle: attr.handle(), kind: fileMode(attr.Mode).Type()}
}

func (t *tree) ReadDir(name string) ([]fs.DirEntry, error) {
	attr, err := t.find(name, true)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	entries, err := t.newFile(name, attr).ReadDir(-1)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}

func (t *tree) Stat(name string) (fs.FileInfo, error) { return t.stat("stat", name, true) }

func (t *tree) Lstat(name string) (fs.FileInfo, error) { return t.stat("lstat", name, false) }

func (t *tree) stat(op, name string, follow bool) (fs.FileInfo, error) {
	attr, err := t.find(name, follow)
	if err != nil {
		return nil, pathError(op, name, err)
	}
	return &info{t.volume, name, attr}, nil
}

func (t *tree) ReadLink(name string) (string, error) {
	attr, err := t.find(name, false)
	if err != nil {
		return "", pathError("readlink", name, err)
	}
	if fileMode(attr.Mode).Type() != fs.ModeSymlink {
		return "", pathError("readlink", name, fs.ErrInvalid)
	}
	target, err := t.volume.readlink(attr.handle())
	return target, pathError("readlink", name, err)
}

// find walks to name as the kernel would, but never leaves the tree. With
// follow, it also follows a link at the end.
func (t *tree) find(name string, follow bool) (inode, error) {
	if !fs.ValidPath(strings.ToValidUTF8(name, "_")) || strings.Contains(name, "\x00") {
		return inode{}, fs.ErrInvalid
	}
	// trail leads from the root to where we are, so ".." needs no look-up.
	trail := []inode{{Attr: volume.Attr{Ino: t.root, Mode: syscall.S_IFDIR}}}
	rest := strings.Split(name, "/")
	for links := 0; len(rest) > 0; {
		here, element := trail[len(trail)-1], rest[0]
		rest = rest[1:]
		switch {
		case !fileMode(here.Mode).IsDir():
			return inode{}, syscall.ENOTDIR
		case element == "" || element == ".":
			continue
		case element == ".." && len(trail) == 1:
			return inode{}, outsideError{}
		case element == "..":
			trail = trail[:len(trail)-1]
			continue
		}
		next, err := t.volume.lookup(here.handle(), element)
		if err != nil {
			return inode{}, err
		}
		isLink, last := fileMode(next.Mode).Type() == fs.ModeSymlink, len(rest) == 0
		if !isLink || last && !follow {
			trail = append(trail, next)
			continue
		}
		links++
		target, err := t.volume.readlink(next.handle())
		switch {
		case err != nil:
			return inode{}, err
		case links > maxLinks:
			return inode{}, syscall.ELOOP
		case path.IsAbs(target):
			return inode{}, outsideError{}
		}
		rest = append(strings.Split(target, "/"), rest...)
	}
	if len(trail) == 1 {
		return t.volume.stat(handle{Ino: t.root})
	}
	return trail[len(trail)-1], nil
}

type outsideError struct{}

func (outsideError) Error() string { return "a symbolic link leads out of the volume" }
func (outsideError) Unwrap() error { return fs.ErrNotExist }

// pathError returns nil for nil.
func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}
