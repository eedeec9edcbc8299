package volume

import (
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// Unlink removes a name that is not a directory's.
func (v *Volume) Unlink(dir Ino, name string) error {
	return v.remove("unlink", dir, name, false)
}

// Rmdir removes an empty directory.
func (v *Volume) Rmdir(dir Ino, name string) error {
	return v.remove("rmdir", dir, name, true)
}

func (v *Volume) remove(op string, dir Ino, name string, wantDir bool) error {
	return v.update(op, dir, ledger.Need{Frees: true}, func(c *change) error {
		s, err := c.editSlot(dir, name)
		if err != nil {
			return err
		}
		if err := c.dropLink(s, wantDir); err != nil {
			return err
		}
		c.vacate(s)
		return nil
	})
}

// dropLink takes from the inode in s the link that s stands for. The caller
// then vacates the slot or fills it anew.
func (c *change) dropLink(s slot, wantDir bool) error {
	n := s.inode
	switch {
	case n == nil:
		return refusal(syscall.ENOENT)
	case wantDir && !n.isDir():
		return refusal(syscall.ENOTDIR)
	case !wantDir && n.isDir():
		return refusal(syscall.EISDIR)
	case n.children > 0:
		return refusal(syscall.ENOTEMPTY)
	case n.isDir():
		n.Links = 0
		s.dir.Links--
	default:
		n.Links--
	}
	n.Ctime = c.now
	if n.Links == 0 {
		c.Put(orphanKey(n.Ino), orphanMark())
		c.orphaned = append(c.orphaned, n.Ino)
	}
	return nil
}
