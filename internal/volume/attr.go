package volume

import (
	"errors"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// permBits are the bits of a mode that chmod sets.
const permBits = 0o7777

// Stat returns the attributes of ino.
func (v *Volume) Stat(ino Ino) (Attr, error) {
	if ino == Snapshots {
		return v.snapshotsAttr()
	}
	n, err := v.load("stat", ino)
	if err != nil {
		return Attr{}, err
	}
	return n.Attr, nil
}

// Readlink returns the target of a symlink.
func (v *Volume) Readlink(ino Ino) (string, error) {
	n, err := v.load("readlink", ino)
	if err != nil {
		return "", err
	}
	if n.kind() != syscall.S_IFLNK {
		return "", syscall.EINVAL
	}
	return n.target, nil
}

func (v *Volume) load(op string, ino Ino) (n *inode, err error) {
	err = v.view(op, ino, func(r *ledger.Reader) (err error) {
		n, err = loadInode(r, ino)
		return err
	})
	return n, err
}

// AttrChange lists attributes to set. Nil leaves one as it is.
type AttrChange struct {
	Perm         *uint32 // the low twelve bits of the mode
	UID, GID     *uint32
	Size         *int64
	Atime, Mtime *Time
	DropSetID    bool // clear the bits that make a program run as its owner or group
}

// SetAttr applies a change, moves the ctime and returns the new attributes.
func (v *Volume) SetAttr(ino Ino, set AttrChange) (Attr, error) {
	if set.Atime != nil && !set.Atime.valid() || set.Mtime != nil && !set.Mtime.valid() {
		return Attr{}, syscall.EINVAL
	}
	attr, err := v.setAttr(ino, set, false)
	if errors.Is(err, syscall.Errno(errTakesSteps)) {
		return v.setAttrInSteps(ino, set)
	}
	return attr, err
}

func (v *Volume) setAttr(ino Ino, set AttrChange, inSteps bool) (Attr, error) {
	var n *inode
	err := v.update("setattr", ino, ledger.Need{Frees: set.Size != nil}, func(c *change) (err error) {
		if n, err = c.edit(ino); err != nil {
			return err
		}
		c.inSteps = inSteps
		return c.setAttr(n, set)
	})
	if err != nil {
		return Attr{}, err
	}
	return n.Attr, nil
}

func (c *change) setAttr(n *inode, set AttrChange) error {
	if set.Size != nil {
		if err := c.truncate(n, *set.Size); err != nil {
			return err
		}
	}
	if set.Size != nil || set.UID != nil || set.GID != nil || set.DropSetID {
		if _, err := c.dropPrivileges(n, set.DropSetID); err != nil {
			return err
		}
	}
	assign(&n.UID, set.UID)
	assign(&n.GID, set.GID)
	assign(&n.Atime, set.Atime)
	assign(&n.Mtime, set.Mtime)
	n.Ctime = c.now
	if set.Perm != nil {
		return c.chmod(n, *set.Perm)
	}
	return nil
}

func assign[T uint32 | Time](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// dropPrivileges removes the file capabilities of n and, with setID, its setuid
// and setgid bits, so that a changed program does not run with the rights given
// to the old one. It reports whether the mode changed.
func (c *change) dropPrivileges(n *inode, setID bool) (modeChanged bool, err error) {
	if n.isDir() {
		return false, nil
	}
	old := n.Mode
	if setID {
		n.Mode &^= syscall.S_ISUID
		// Without group execute, setgid grants nothing.
		if n.Mode&syscall.S_IXGRP != 0 {
			n.Mode &^= syscall.S_ISGID
		}
	}
	attrs, err := loadXattrs(&c.Reader, n)
	if _, found := attrs[capabilityXattr]; found {
		delete(attrs, capabilityXattr)
		err = c.storeXattrs(n, attrs)
	}
	return n.Mode != old, err
}
