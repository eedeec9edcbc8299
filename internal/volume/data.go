package volume

import (
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

const (
	// maxCopy bounds how long one Copy takes.
	maxCopy = 1 << 30
	// A file with more blocks than this may have too many extents for one transaction.
	stepBlocks = ledger.StepBytes / BlockSize
	// maxSeek is how far one search for a hole goes under the ledger's lock.
	maxSeek = 16 * ledger.StepBytes
)

// Target is a place in a regular file whose contents are to change.
type Target struct {
	Ino       Ino
	Offset    int64
	DropSetID bool // the writer lacks the privilege to keep setuid and setgid bits
}

// Written is the outcome of changing a file's contents.
type Written struct {
	Bytes       int64
	ModeChanged bool // a setuid or setgid bit was dropped
}

func (n *inode) checkRegular() error {
	switch n.kind() {
	case syscall.S_IFREG:
		return nil
	case syscall.S_IFDIR:
		return refusal(syscall.EISDIR)
	}
	return refusal(syscall.EINVAL)
}

func fileSize(r *ledger.Reader, ino Ino) (int64, error) {
	n, err := loadInode(r, ino)
	if err != nil {
		return 0, err
	}
	return n.Size, n.checkRegular()
}

// Read fills buf from offset off, and falls short only at the end of the file.
// It leaves the atime alone, so that reading never writes.
func (v *Volume) Read(ino Ino, off int64, buf []byte) (int, error) {
	if off < 0 {
		return 0, syscall.EINVAL
	}
	n, err := v.ledger.Read(ino.snapshot(), ino.object(), off, buf, func(r *ledger.Reader) (int64, error) {
		return fileSize(r, ino)
	})
	return n, v.errno("read", ino, err)
}

// Seek returns the first offset at or after off that is in data, or else in a
// hole. The end of the file counts as a hole.
func (v *Volume) Seek(ino Ino, off int64, data bool) (found int64, err error) {
	found = off
	for more := true; more && err == nil; {
		err = v.view("seek", ino, func(r *ledger.Reader) error {
			size, err := fileSize(r, ino)
			if err != nil {
				return err
			}
			if off < 0 || off >= size {
				return refusal(syscall.ENXIO)
			}
			end := size
			if !data {
				end = min(size, found+maxSeek)
			}
			found, err = r.Seek(ino.object(), found, end, data)
			more = found == end && end < size
			if err == nil && data && found >= size {
				return refusal(syscall.ENXIO)
			}
			return err
		})
	}
	return found, err
}

// Write stores data, and falls short only at MaxFileSize.
func (v *Volume) Write(to Target, data []byte) (Written, error) {
	return v.modify("write", to, ledger.Need{Bytes: int64(len(data))}, func(c *change, n *inode) (int64, error) {
		count, err := clip(to.Offset, int64(len(data)))
		if count == 0 {
			return 0, err
		}
		blocks, err := c.Write(to.Ino.object(), to.Offset, data[:count])
		n.Blocks += blocks
		n.Size = max(n.Size, to.Offset+count)
		return count, err
	})
}

// Copy makes up to count bytes at to share the storage of those at offset off
// of src, which may be in a snapshot. It copies nothing only at the end of src.
func (v *Volume) Copy(to Target, src Ino, off, count int64) (Written, error) {
	if off < 0 || count < 0 {
		return Written{}, syscall.EINVAL
	}
	all, err := v.inSteps(min(count, maxCopy), func(v *Volume, done, left int64) (Written, error) {
		return v.copyStep(Target{to.Ino, to.Offset + done, to.DropSetID}, src, off+done, left)
	})
	if all.Bytes > 0 {
		return all, nil // a short copy; the next call meets the error
	}
	return all, err
}

// inSteps repeats a change until it has dealt with so many bytes, or with none.
func (v *Volume) inSteps(count int64, step func(v *Volume, done, left int64) (Written, error)) (all Written, err error) {
	for {
		w, err := step(v, all.Bytes, count-all.Bytes)
		all = Written{all.Bytes + w.Bytes, all.ModeChanged || w.ModeChanged}
		if err != nil || w.Bytes == 0 || all.Bytes == count {
			return all, err
		}
		v = v.If(nil) // once begun, it cannot be given up
	}
}

func (v *Volume) copyStep(to Target, src Ino, off, count int64) (Written, error) {
	var srcSize int64
	loadSize := func(r *ledger.Reader) (err error) {
		srcSize, err = fileSize(r, src)
		return err
	}
	if src.frozen() {
		if err := v.view("copy", src, loadSize); err != nil {
			return Written{}, err
		}
	}
	return v.modify("copy", to, ledger.Need{}, func(c *change, n *inode) (int64, error) {
		if !src.frozen() {
			if err := loadSize(&c.Reader); err != nil {
				return 0, err
			}
		}
		count, err := clip(to.Offset, min(count, max(srcSize-off, 0)))
		if count == 0 {
			return 0, err
		}
		if src == to.Ino && off < to.Offset+count && to.Offset < off+count {
			return 0, refusal(syscall.EINVAL)
		}
		count = min(count, ledger.StepBytes)
		blocks, err := c.Clone(src.snapshot(), src.object(), off, to.Ino.object(), to.Offset, count)
		n.Blocks += blocks
		n.Size = max(n.Size, to.Offset+count)
		return count, err
	})
}

// clip returns how many of count bytes fit in a file at offset off.
func clip(off, count int64) (int64, error) {
	if count > 0 && off >= MaxFileSize {
		return 0, refusal(syscall.EFBIG)
	}
	return max(min(count, MaxFileSize-off), 0), nil
}

// Allocation selects what Allocate does.
type Allocation struct {
	Zero     bool // make the range a hole
	KeepSize bool // do not extend the file over the range
}

// Allocate is fallocate. A log cannot set space aside, so all that it can
// promise is that the range would fit now. A large hole is made in several changes.
func (v *Volume) Allocate(to Target, count int64, how Allocation) (Written, error) {
	if count <= 0 {
		return Written{}, syscall.EINVAL
	}
	return v.inSteps(count, func(v *Volume, done, left int64) (Written, error) {
		return v.allocateStep(Target{to.Ino, to.Offset + done, to.DropSetID}, left, how, done == 0)
	})
}

func (v *Volume) allocateStep(to Target, count int64, how Allocation, first bool) (Written, error) {
	punching := how.Zero && how.KeepSize
	free := v.ledger.Space().Free
	return v.modify("fallocate", to, ledger.Need{Frees: punching}, func(c *change, n *inode) (int64, error) {
		if to.Offset > MaxFileSize-count && !punching {
			return 0, refusal(syscall.EFBIG)
		}
		start := min(to.Offset, MaxFileSize)
		end := start + min(count, MaxFileSize-start)
		// At least this much of the range has no storage yet.
		missing := max(count-n.Blocks*BlockSize, end-max(start, n.Size))
		if missing > free && !punching && first {
			return 0, refusal(syscall.ENOSPC)
		}
		if how.Zero {
			next, err := c.punchStep(n, start, end)
			if err != nil || next < min(end, n.Size) {
				return next - start, err
			}
		}
		if !how.KeepSize {
			n.Size = max(n.Size, end)
		}
		return count, nil
	})
}

// modify runs fn on a regular file and, if fn affects any bytes, does what
// every change of contents must.
func (v *Volume) modify(op string, to Target, need ledger.Need, fn func(c *change, n *inode) (int64, error)) (Written, error) {
	if to.Offset < 0 {
		return Written{}, syscall.EINVAL
	}
	var w Written
	err := v.update(op, to.Ino, need, func(c *change) error {
		n, err := c.edit(to.Ino)
		if err == nil {
			err = n.checkRegular()
		}
		if err != nil {
			return err
		}
		if w.Bytes, err = fn(c, n); err != nil {
			return err
		}
		if w.Bytes == 0 {
			c.edited = nil
			return nil
		}
		c.touch(n)
		w.ModeChanged, err = c.dropPrivileges(n, to.DropSetID)
		return err
	})
	if err != nil {
		return Written{}, err
	}
	return w, nil
}

// punchStep is punch for as much as one transaction should free. It returns where it stopped.
func (c *change) punchStep(n *inode, off, end int64) (next int64, err error) {
	if n.Blocks > stepBlocks && end-off > ledger.StepBytes {
		if off, err = c.Seek(n.Ino.object(), off, end, true); err != nil {
			return 0, err
		}
		end = min(end, off+ledger.StepBytes)
	}
	return end, c.punch(n, off, end)
}

// punch frees the bytes of n from off up to end.
func (c *change) punch(n *inode, off, end int64) error {
	end = min(end, n.Size)
	if off >= end || n.Blocks == 0 {
		return nil
	}
	blocks, err := c.Punch(n.Ino.object(), off, end)
	n.Blocks += blocks
	return err
}
