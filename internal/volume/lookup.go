package volume

import (
	"cmp"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// Lookup returns the inode that name refers to in dir.
func (v *Volume) Lookup(dir Ino, name string) (attr Attr, err error) {
	if isSnapshots(dir, name) {
		return v.snapshotsAttr()
	}
	if dir == Snapshots {
		return v.lookupSnapshot(name)
	}
	err = v.view("lookup", dir, func(r *ledger.Reader) error {
		e, found, err := findEntry(r, dir, name)
		if err != nil {
			return err
		}
		if !found {
			return refusal(syscall.ENOENT)
		}
		n, err := loadInode(r, e.ino.in(dir.snapshot()))
		if err != nil {
			return err
		}
		// Under the ledger's lock, or the inode could be unlinked and freed first.
		v.refs.hold(n.Ino)
		attr = n.Attr
		return nil
	})
	return attr, err
}

// Entry is one line of a directory listing.
type Entry struct {
	Name   string
	Cookie uint64 // where a listing resumes after this entry; never 0
	Attr   Attr   // only Ino and the type in Mode, unless Held
	Held   bool   // Attr is complete, and a reference is taken if the entry is accepted
}

// List offers the entries of dir that follow the cookie after to accept, until
// it declines one. A listing starts at cookie 0, with "." and "..", and goes on
// in the order of creation. With hold, it also looks up each entry but those two.
// accept must not call the volume.
func (v *Volume) List(dir Ino, after uint64, hold bool, accept func(Entry) bool) error {
	if dir == Snapshots {
		v.listSnapshots(after, accept)
		return nil
	}
	return v.view("list", dir, func(r *ledger.Reader) error {
		n, err := loadInode(r, dir)
		if err != nil {
			return err
		}
		if !n.isDir() {
			return refusal(syscall.ENOTDIR)
		}
		if !listDots(dir, n.visibleParent(), after, accept) || n.children == 0 || after >= n.nextCookie-1 {
			return nil
		}
		return v.listStored(r, dir, after, hold, accept)
	})
}

func (v *Volume) listStored(r *ledger.Reader, dir Ino, after uint64, hold bool, accept func(Entry) bool) error {
	return scan(r, makeKey(listingPrefix, dir, ""), listingKey(dir, after+1), func(key string, value []byte) (bool, error) {
		_, e, err := decodeListing(key, value)
		if err != nil {
			return false, err
		}
		out := Entry{Name: e.name, Cookie: e.cookie, Attr: Attr{Ino: e.ino.in(dir.snapshot()), Mode: e.kind}}
		if hold {
			// A damaged inode fails its own lookup later, and hides no other name.
			if n, err := loadInode(r, out.Attr.Ino); err == nil {
				out.Attr, out.Held = n.Attr, true
			}
		}
		accepted := accept(out)
		if accepted && out.Held {
			v.refs.hold(out.Attr.Ino)
		}
		return accepted, nil
	})
}

// listDots offers "." and "..", and reports whether the listing should go on.
func listDots(dir, parent Ino, after uint64, accept func(Entry) bool) bool {
	return (after >= dotCookie || accept(dirEntry(".", dotCookie, dir))) &&
		(after >= dotDotCookie || accept(dirEntry("..", dotDotCookie, parent)))
}

func dirEntry(name string, cookie uint64, ino Ino) Entry {
	return Entry{Name: name, Cookie: cookie, Attr: Attr{Ino: ino, Mode: syscall.S_IFDIR}}
}

// visibleParent returns what ".." leads to.
func (n *inode) visibleParent() Ino {
	if n.Ino.local() == Root && n.Ino != Root {
		return Snapshots
	}
	return n.parent.in(n.Ino.snapshot())
}

// scan is Reader.Scan for a function that can fail.
func scan(r *ledger.Reader, prefix, from string, fn func(key string, value []byte) (more bool, err error)) error {
	var failure error
	err := r.Scan(prefix, from, func(key string, value []byte) (more bool) {
		more, failure = fn(key, value)
		return more && failure == nil
	})
	return cmp.Or(err, failure)
}
