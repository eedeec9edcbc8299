package volume

import (
	"strings"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// Spec describes an inode to make.
type Spec struct {
	Mode   uint32 // type and permissions, before the umask
	Umask  uint32 // ignored where the directory has a default ACL
	Owner         // of the calling process
	Rdev   uint32 // of a device
	Target string // of a symlink
}

func (s Spec) check() error {
	switch kind := s.Mode & syscall.S_IFMT; {
	case !validKind(kind):
		return refusal(syscall.EINVAL)
	case kind == syscall.S_IFLNK:
		return checkTarget(s.Target)
	}
	return nil
}

func checkTarget(target string) error {
	switch {
	case target == "":
		return refusal(syscall.ENOENT)
	case len(target) > MaxTarget:
		return refusal(syscall.ENAMETOOLONG)
	case strings.Contains(target, "\x00"):
		return refusal(syscall.EINVAL)
	}
	return nil
}

// Create makes a file of any type under a new name in dir.
func (v *Volume) Create(dir Ino, name string, spec Spec) (Attr, error) {
	return v.acquire("create", dir, func(c *change) (*inode, error) { return c.create(dir, name, spec) })
}

func (c *change) create(dir Ino, name string, spec Spec) (*inode, error) {
	s, err := c.freeSlot(dir, name)
	if err != nil {
		return nil, err
	}
	n, err := c.allocate(s.dir, spec)
	if err != nil {
		return nil, err
	}
	n.Links = 1
	if n.isDir() {
		n.Links, n.parent = 2, dir
		if err := s.dir.addLink(); err != nil {
			return nil, err
		}
	}
	c.fill(s, n)
	return n, nil
}

// CreateUnnamed makes a regular file as if in dir, but with no name, as
// O_TMPFILE does. Link can give it one.
func (v *Volume) CreateUnnamed(dir Ino, spec Spec) (Attr, error) {
	attr, err := v.acquire("create", dir, func(c *change) (*inode, error) {
		parent, err := c.editDir(dir)
		if err != nil {
			return nil, err
		}
		n, err := c.allocate(parent, spec)
		if err != nil {
			return nil, err
		}
		c.Put(orphanKey(n.Ino), orphanMark())
		return n, n.checkRegular()
	})
	if err == nil {
		v.refs.orphan(attr.Ino)
	}
	return attr, err
}

// Link gives ino one more name.
func (v *Volume) Link(ino, dir Ino, name string) (Attr, error) {
	return v.acquire("link", dir, func(c *change) (*inode, error) {
		s, err := c.freeSlot(dir, name)
		if err != nil {
			return nil, err
		}
		n, err := c.edit(ino)
		if err != nil {
			return nil, err
		}
		if n.isDir() {
			return nil, refusal(syscall.EPERM)
		}
		if n.Links == 0 {
			c.Delete(orphanKey(ino))
		}
		c.fill(s, n)
		return n, n.addLink()
	})
}

// acquire runs a change that yields an inode, and takes a reference to it.
func (v *Volume) acquire(op string, dir Ino, fn func(c *change) (*inode, error)) (Attr, error) {
	var n *inode
	err := v.update(op, dir, ledger.Need{}, func(c *change) (err error) {
		n, err = fn(c)
		return err
	})
	if err != nil {
		return Attr{}, err
	}
	v.refs.hold(n.Ino)
	return n.Attr, nil
}

func (n *inode) addLink() error {
	if n.Links >= MaxLinks {
		return refusal(syscall.EMLINK)
	}
	n.Links++
	return nil
}

// allocate makes an inode with no links, and with what it inherits from dir.
func (c *change) allocate(dir *inode, spec Spec) (*inode, error) {
	if err := spec.check(); err != nil {
		return nil, err
	}
	count, err := loadCounters(&c.Reader)
	if err != nil {
		return nil, err
	}
	if count.next == endIno {
		return nil, refusal(syscall.ENOSPC)
	}
	c.Put(countersKey, counters{next: count.next + 1, used: count.used + 1}.encode())
	if count.next == c.own.first {
		c.Put(c.own.key(), c.own.value())
	}

	n := newInode(count.next, spec.Mode&(syscall.S_IFMT|permBits), spec.Owner, c.now)
	c.edited = append(c.edited, n)
	if dir.Mode&syscall.S_ISGID != 0 {
		n.GID = dir.GID
		if n.isDir() {
			n.Mode |= syscall.S_ISGID
		}
	}
	switch n.kind() {
	case syscall.S_IFLNK:
		n.Mode, n.target, n.Size = syscall.S_IFLNK|0o777, spec.Target, int64(len(spec.Target))
		return n, nil
	case syscall.S_IFCHR, syscall.S_IFBLK:
		n.Rdev = spec.Rdev
	}
	return n, c.inheritACL(n, dir, spec.Umask)
}
