package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

const copyBuffer = 1 << 20

var errChanged = errors.New("it changed while it was copied")

// copyLeaf copies anything but a directory. The copy gets its name only once it
// is whole, by a rename, which replaces a link and never writes through one.
func (c *copier) copyLeaf(name string, info fs.FileInfo, to slot) error {
	var old unix.Stat_t
	if unix.Fstatat(to.dir, to.name, &old, unix.AT_SYMLINK_NOFOLLOW) == nil && old.Mode&unix.S_IFMT == unix.S_IFDIR {
		return fmt.Errorf("%q is in the way, and is a directory; DEST names the copy itself", to.path)
	}
	draft := slot{dir: to.dir, name: ".lrcfs-partial-" + rand.Text()}
	err := c.makeLeaf(name, info, draft)
	if err == nil {
		err = step("naming the copy", unix.Renameat(draft.dir, draft.name, to.dir, to.name))
	}
	if err != nil {
		_ = unix.Unlinkat(draft.dir, draft.name, 0) // it may never have been made
		return err
	}
	st := statOf(info)
	if st.Nlink > 1 {
		c.linked[st.Ino] = to.path
	}
	return nil
}

func (c *copier) makeLeaf(name string, info fs.FileInfo, at slot) error {
	if first, ok := c.linked[statOf(info).Ino]; ok {
		err := c.link(first, at)
		if err == nil {
			return nil
		}
		c.warn(name, "its hard link", err)
	}
	if info.Mode().IsRegular() {
		return c.makeFile(name, statOf(info), at)
	}
	return c.makeSpecial(name, info, at)
}

func (c *copier) makeFile(name string, listed *syscall.Stat_t, at slot) error {
	in, err := c.tree.Open(name)
	if err != nil {
		return err
	}
	defer in.Close()
	info, err := in.Stat() // the listing may be old by now
	if err != nil {
		return err
	}
	contents, ok := in.(io.ReadSeeker)
	// Another file may have taken the name, but must not stand in for the other names too.
	impostor := listed.Nlink > 1 && statOf(info).Ino != listed.Ino
	if !ok || !info.Mode().IsRegular() || impostor {
		return errChanged
	}
	fd, err := unix.Openat(at.dir, at.name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return step("making the copy", err)
	}
	out := os.NewFile(uintptr(fd), name)
	copied, err := c.copyContents(out, contents, statOf(info))
	if err == nil {
		err = c.setAttrs(name, info, made{fd: fd}, at)
	}
	if closeErr := out.Close(); err == nil {
		err = closeErr
	}
	if err == nil {
		c.result.CopiedBytes += copied
	}
	return err
}

// copyContents copies a file's data up to the size that it had, and leaves holes as they are.
func (c *copier) copyContents(out *os.File, in io.ReadSeeker, st *syscall.Stat_t) (copied int64, err error) {
	size := st.Size
	if st.Blocks*512 >= size { // no holes, and each seek may be a call to a mount
		return size, c.copyRange(out, in, 0, size)
	}
	for end := int64(0); end < size; {
		start, err := in.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || err == nil && start >= size {
			break
		}
		if err != nil {
			return 0, err
		}
		end, err = in.Seek(start, unix.SEEK_HOLE)
		if err != nil {
			return 0, err
		}
		if _, err := in.Seek(start, io.SeekStart); err != nil {
			return 0, err
		}
		end = min(end, size)
		if end <= start {
			return 0, errChanged
		}
		if err := c.copyRange(out, in, start, end); err != nil {
			return 0, err
		}
		copied += end - start
	}
	// What was cut off meanwhile must not pass for a hole.
	now, err := in.Seek(0, io.SeekEnd)
	if err != nil {
		return 0, err
	}
	if now < size {
		return 0, errChanged
	}
	return copied, out.Truncate(size)
}

// copyRange copies to the given offsets from where in stands.
func (c *copier) copyRange(out *os.File, in io.Reader, start, end int64) error {
	n, err := io.CopyBuffer(io.NewOffsetWriter(out, start), io.LimitReader(in, end-start), c.buffer)
	if err == nil && n < end-start {
		return errChanged
	}
	return err
}

// makeSpecial makes a symbolic link, a FIFO, a socket or a device.
func (c *copier) makeSpecial(name string, info fs.FileInfo, at slot) error {
	want := statOf(info)
	if err := c.makeInode(name, want.Mode&unix.S_IFMT, want.Rdev, at); err != nil {
		return err
	}
	fd, err := unix.Openat(at.dir, at.name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return step("opening the copy", err)
	}
	defer unix.Close(fd)
	var got unix.Stat_t
	if err := unix.Fstat(fd, &got); err != nil {
		return step("examining the copy", err)
	}
	if got.Mode&unix.S_IFMT != want.Mode&unix.S_IFMT || got.Nlink != 1 {
		return errors.New("another program replaced the copy")
	}
	return c.setAttrs(name, info, made{fd: fd, pathOnly: true}, at)
}

func (c *copier) makeInode(name string, kind uint32, device uint64, at slot) error {
	if kind != unix.S_IFLNK {
		return step("making the special file", unix.Mknodat(at.dir, at.name, kind|0o600, int(device)))
	}
	target, err := fs.ReadLink(c.tree, name)
	if err != nil {
		return err
	}
	return step("making the link", unix.Symlinkat(target, at.dir, at.name))
}

// step says what failed, if anything did.
func step(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", what, err)
}
