package volume

import (
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// RenameMode says what becomes of a file that already has the new name.
type RenameMode int

// The modes of renameat2.
const (
	Replace   RenameMode = iota // it loses the name
	NoReplace                   // the rename fails with EEXIST
	Exchange                    // it gets the old name, and must exist
)

// Rename moves a name atomically. It returns the directories whose ".." entry
// changed, so that cached listings of them can be dropped.
func (v *Volume) Rename(oldDir Ino, oldName string, newDir Ino, newName string, mode RenameMode) ([]Ino, error) {
	var moved []Ino
	err := v.update("rename", oldDir, ledger.Need{}, func(c *change) error {
		from, err := c.editSlot(oldDir, oldName)
		if err != nil {
			return err
		}
		to, err := c.editSlot(newDir, newName)
		if err != nil {
			return err
		}
		moved, err = c.rename(from, to, mode)
		return err
	})
	return moved, err
}

func (c *change) rename(from, to slot, mode RenameMode) (moved []Ino, err error) {
	switch {
	case from.inode == nil, mode == Exchange && to.inode == nil:
		return nil, refusal(syscall.ENOENT)
	case mode == NoReplace && to.inode != nil:
		return nil, refusal(syscall.EEXIST)
	case from.inode == to.inode:
		return nil, nil
	}
	if moved, err = c.reparent(moved, from, to.dir); err != nil {
		return nil, err
	}
	switch {
	case mode == Exchange:
		if moved, err = c.reparent(moved, to, from.dir); err != nil {
			return nil, err
		}
		c.fill(from, to.inode)
	case to.inode != nil:
		if err := c.displace(to, from); err != nil {
			return nil, err
		}
		c.vacate(from)
	default:
		c.vacate(from)
		if from.dir == to.dir {
			// Keeping its place lets a program that renames each entry it
			// lists reach the end of the listing.
			to.cookie = from.cookie
		}
	}
	c.fill(to, from.inode)
	return moved, nil
}

// displace unlinks the inode in to, whose name the inode in from is about to take.
func (c *change) displace(to, from slot) error {
	if to.inode.isDir() {
		if err := checkOutside(&c.Reader, from.dir.Ino, to.inode.Ino, syscall.ENOTEMPTY); err != nil {
			return err
		}
	}
	return c.dropLink(to, from.inode.isDir())
}

// reparent makes dir the parent of the inode in s, if that is a directory
// which is elsewhere, and then appends it to moved.
func (c *change) reparent(moved []Ino, s slot, dir *inode) ([]Ino, error) {
	if !s.inode.isDir() || s.dir == dir {
		return moved, nil
	}
	if err := checkOutside(&c.Reader, dir.Ino, s.inode.Ino, syscall.EINVAL); err != nil {
		return nil, err
	}
	s.inode.parent = dir.Ino
	s.dir.Links--
	return append(moved, s.inode.Ino), dir.addLink()
}

// checkOutside fails with errno if dir lies in the subtree at top.
func checkOutside(r *ledger.Reader, dir, top Ino, errno syscall.Errno) error {
	seen := map[Ino]bool{}
	for dir != Root {
		if dir == top {
			return refusal(errno)
		}
		if seen[dir] {
			return malformed("a directory is its own ancestor")
		}
		seen[dir] = true
		n, err := loadInode(r, dir)
		if err != nil {
			return err
		}
		dir = n.parent
	}
	return nil
}
