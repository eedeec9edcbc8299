package volume

import (
	"errors"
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
func (v *Volume) Rename(oldDir Ino, oldName string, newDir Ino, newName string, mode RenameMode) (moved []Ino, err error) {
	err = v.update("rename", oldDir, ledger.Need{}, func(c *change) (err error) {
		moved, err = c.rename(oldDir, oldName, newDir, newName, mode)
		return err
	})
	return moved, err
}

// RenameWithWhiteout is Rename, and in the same change gives the old name to a character
// device numbered 0. By that an overlay hides the name in its lower layers.
func (v *Volume) RenameWithWhiteout(oldDir Ino, oldName string, newDir Ino, newName string, mode RenameMode, owner Owner) (moved []Ino, err error) {
	if mode == Exchange {
		return nil, syscall.EINVAL
	}
	err = v.update("rename", oldDir, ledger.Need{}, func(c *change) (err error) {
		if moved, err = c.rename(oldDir, oldName, newDir, newName, mode); err != nil {
			return err
		}
		_, err = c.create(oldDir, oldName, Spec{Mode: syscall.S_IFCHR, Owner: owner})
		if errors.Is(err, refusal(syscall.EEXIST)) { // two names of one file both stay
			return nil
		}
		return err
	})
	return moved, err
}

func (c *change) rename(oldDir Ino, oldName string, newDir Ino, newName string, mode RenameMode) (moved []Ino, err error) {
	from, err := c.editSlot(oldDir, oldName)
	if err != nil {
		return nil, err
	}
	to, err := c.editSlot(newDir, newName)
	if err != nil {
		return nil, err
	}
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
