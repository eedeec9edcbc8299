package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lrcfs/lrcfs/internal/service"
	"github.com/lrcfs/lrcfs/internal/text"
)

// A copier trusts neither the tree nor what DEST holds. Each change goes to one
// checked name in a directory that it has open, and it follows no link there.
type copier struct {
	tree    fs.FS
	dest    destination
	parent  int               // the directory that holds DEST
	linked  map[uint64]string // by inode, the first copy of a file with several names, from parent
	entered map[uint64]bool   // the inodes of directories that must not be entered (again)
	buffer  []byte
	result  getResult
}

// A slot is the place of one copy.
type slot struct {
	dir  int
	name string
	path string // from the directory that holds DEST
}

// copyOut copies name as dest. It fails only if it cannot go on, and otherwise
// leaves what went wrong in the result.
func copyOut(tree fs.FS, name string, dest destination) (getResult, error) {
	info, err := fs.Lstat(tree, name)
	if err != nil {
		return getResult{}, err
	}
	if dest.isDir && !info.IsDir() {
		advice := fmt.Sprintf("%q is no directory, and DEST names the copy itself; try %q", name, filepath.Join(dest.path, info.Name()))
		return getResult{}, service.UsageError(advice)
	}
	above, last := filepath.Split(dest.path)
	parent, err := unix.Open(above, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return getResult{}, &fs.PathError{Op: "open", Path: above, Err: err}
	}
	defer unix.Close(parent)
	c := &copier{
		tree: tree, dest: dest, parent: parent, linked: map[uint64]string{}, entered: map[uint64]bool{},
		buffer: make([]byte, copyBuffer), result: getResult{Failed: []getFailure{}},
	}
	err = c.note(name, c.copy(name, info, slot{parent, last, last}))
	return c.result, err
}

// note records that a file failed, and returns only an error that ends the copy.
func (c *copier) note(name string, err error) error {
	if err == nil || errors.Is(err, fs.ErrClosed) {
		return err
	}
	if inTree, ok := errors.AsType[*fs.PathError](err); ok && inTree.Path == name {
		err = fmt.Errorf("%s: %w", inTree.Op, inTree.Err)
	}
	c.result.Failed = append(c.result.Failed, getFailure{text.Unicode(name), text.Unicode(err.Error())})
	return nil
}

func (c *copier) warn(name, what string, err error) {
	c.result.Warnings = append(c.result.Warnings, text.Unicode(fmt.Sprintf("%s: could not keep %s: %v", name, what, err)))
}

func (c *copier) copy(name string, info fs.FileInfo, to slot) (err error) {
	if info.IsDir() {
		err = c.copyDir(name, info, to)
	} else {
		err = c.copyLeaf(name, info, to)
	}
	if err == nil {
		c.result.Files++
	}
	return err
}

func (c *copier) copyDir(name string, info fs.FileInfo, to slot) error {
	ino := statOf(info).Ino
	if c.entered[ino] {
		return errors.New("a directory cannot be copied into itself")
	}
	c.entered[ino] = true
	defer delete(c.entered, ino)
	dir, st, err := enterDir(to)
	if err != nil {
		return err
	}
	defer unix.Close(dir)
	if c.dest.inMount && to.dir == c.parent {
		c.entered[st.Ino] = true // or the copy would go on copying itself
	}
	entries, listErr := fs.ReadDir(c.tree, name)
	seen := map[string]bool{}
	for _, e := range entries {
		// Not path.Join, which would hide a forged name.
		child := strings.TrimPrefix(name+"/"+e.Name(), "./")
		err := errors.New("no file can have that name, or it is listed twice")
		if plainName(e.Name()) && !seen[e.Name()] {
			err = c.copyEntry(child, e, slot{dir, e.Name(), path.Join(to.path, e.Name())})
		}
		seen[e.Name()] = true
		if err := c.note(child, err); err != nil {
			return err
		}
	}
	// Last, since the mode may forbid writing, and writing moves the times.
	attrErr := c.setAttrs(name, info, made{fd: dir}, to)
	if listErr != nil {
		return listErr
	}
	return attrErr
}

func (c *copier) copyEntry(name string, e fs.DirEntry, to slot) error {
	info, err := e.Info()
	if err != nil {
		return err
	}
	return c.copy(name, info, to)
}

func plainName(name string) bool {
	return name != "" && name != "." && name != ".." && !strings.ContainsAny(name, "/\x00")
}

// enterDir opens a directory for filling, and first makes it if need be.
func enterDir(at slot) (dir int, st unix.Stat_t, err error) {
	if err := unix.Mkdirat(at.dir, at.name, 0o700); err != nil && !errors.Is(err, unix.EEXIST) {
		return -1, st, fmt.Errorf("making the directory: %w", err)
	}
	dir, err = unix.Openat(at.dir, at.name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ELOOP) {
		return -1, st, fmt.Errorf("%q is in the way, and is no directory", at.path)
	}
	if err != nil {
		return -1, st, fmt.Errorf("opening the copy: %w", err)
	}
	if err := unix.Fstat(dir, &st); err != nil {
		return -1, st, errors.Join(err, unix.Close(dir))
	}
	if st.Mode&0o700 != 0o700 {
		_ = unix.Fchmod(dir, st.Mode&^unix.S_IFMT|0o700) // if it is not ours, the entries will tell
	}
	return dir, st, nil
}

// link gives the copy at a path from c.parent one more name.
func (c *copier) link(first string, to slot) error {
	elements := strings.Split(first, "/")
	dir := c.parent
	for _, element := range elements[:len(elements)-1] {
		next, err := unix.Openat(dir, element, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(next)
		dir = next
	}
	return unix.Linkat(dir, elements[len(elements)-1], to.dir, to.name, 0)
}
