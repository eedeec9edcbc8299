package volume

import (
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// SnapshotsName is the name of the directory Snapshots in the root. A lookup
// finds it, but no listing shows it, so programs that walk the tree pass it by.
const SnapshotsName = ".snapshots"

func isSnapshots(dir Ino, name string) bool { return dir == Root && name == SnapshotsName }

// snapshotsAttr describes the directory Snapshots, which belongs to the owner of the root.
func (v *Volume) snapshotsAttr() (Attr, error) {
	root, err := v.load("stat", Root)
	if err != nil {
		return Attr{}, err
	}
	snapshots := v.ledger.Snapshots()
	newest := root.Ctime
	if len(snapshots) > 0 {
		newest = TimeOf(snapshots[len(snapshots)-1].Created)
	}
	n := newInode(Snapshots, syscall.S_IFDIR|0o755, root.Owner, newest)
	n.Links = uint32(2 + len(snapshots))
	return n.Attr, nil
}

func (v *Volume) lookupSnapshot(name string) (Attr, error) {
	if err := checkName(name); err != nil {
		return Attr{}, v.errno("lookup", Snapshots, err)
	}
	for _, s := range v.ledger.Snapshots() {
		if s.Name != name {
			continue
		}
		attr, err := v.Stat(Root.in(s.ID))
		if err == nil {
			v.refs.hold(attr.Ino)
		}
		return attr, err
	}
	return Attr{}, syscall.ENOENT
}

func (v *Volume) listSnapshots(after uint64, accept func(Entry) bool) {
	if !listDots(Snapshots, Root, after, accept) {
		return
	}
	for _, s := range v.ledger.Snapshots() {
		cookie := firstCookie + uint64(s.ID)
		if cookie > after && !accept(dirEntry(s.Name, cookie, Root.in(s.ID))) {
			return
		}
	}
}

// OnSnapshotChange has fn called after the snapshot of that name is made or
// deleted, with the referenced inodes whose snapshot no longer exists.
func (v *Volume) OnSnapshotChange(fn func(name string, gone []Ino)) {
	v.ledger.OnSnapshotChange(func(name string) {
		// References first: a snapshot made meanwhile must not count as gone.
		held := v.refs.frozen()
		exists := map[ledger.SnapshotID]bool{}
		for _, s := range v.ledger.Snapshots() {
			exists[s.ID] = true
		}
		fn(name, slices.DeleteFunc(held, func(ino Ino) bool { return exists[ino.snapshot()] }))
	})
}
