package volume

import (
	"errors"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// change is one transaction on the live tree.
type change struct {
	*ledger.Tx
	now      Time
	own      generation // of the inodes that it makes
	edited   []*inode   // stored when the change succeeds
	orphaned []Ino      // lost their last name
	inSteps  bool       // it may leave a truncation for further changes to end
}

// update runs fn as one atomic change, on behalf of an operation on ino.
func (v *Volume) update(op string, ino Ino, need ledger.Need, fn func(c *change) error) error {
	if ino.frozen() {
		return syscall.EROFS
	}
	var c change
	apply := func(tx *ledger.Tx) error {
		if v.proceed != nil && !v.proceed() {
			return refusal(syscall.EINTR)
		}
		c = change{Tx: tx, now: now(), own: v.generations.own()}
		if err := fn(&c); err != nil {
			return err
		}
		for _, n := range c.edited {
			tx.Put(inodeKey(n.Ino), n.encode())
		}
		return nil
	}
	err := v.ledger.Update(need, apply)
	if !need.Frees && errors.Is(err, syscall.ENOSPC) {
		// The room of a file that was removed just now must count.
		v.If(nil).Reap()
		err = v.ledger.Update(need, apply)
	}
	if err != nil {
		return v.errno(op, ino, err)
	}
	for _, orphan := range c.orphaned {
		v.refs.orphan(orphan)
	}
	return nil
}

// edit loads an inode that will be stored again. Asking twice gives the same
// copy, so callers need not care whether two numbers are equal.
func (c *change) edit(ino Ino) (*inode, error) {
	if ino.frozen() {
		return nil, refusal(syscall.EROFS)
	}
	for _, n := range c.edited {
		if n.Ino == ino {
			return n, nil
		}
	}
	n, err := loadInode(&c.Reader, ino)
	if err != nil {
		return nil, err
	}
	c.edited = append(c.edited, n)
	return n, nil
}

// editDir is edit for a directory that is to gain or lose entries.
func (c *change) editDir(ino Ino) (*inode, error) {
	n, err := c.edit(ino)
	switch {
	case err != nil:
		return nil, err
	case !n.isDir():
		return nil, refusal(syscall.ENOTDIR)
	case n.Links == 0:
		return nil, refusal(syscall.ENOENT)
	}
	return n, nil
}

// touch records that the contents of n changed.
func (c *change) touch(n *inode) {
	n.Mtime, n.Ctime = c.now, c.now
}

// If returns a view of the volume that asks proceed before each change, once the
// change has waited for its turn and its room. If that returns false, nothing
// changes and the call fails with EINTR. proceed may not block or call the volume.
func (v *Volume) If(proceed func() bool) *Volume {
	view := *v
	view.proceed = proceed
	return &view
}
