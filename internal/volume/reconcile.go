package volume

import (
	"bytes"
	"cmp"
	"maps"
	"os"
	"slices"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// skippedInodes is passed over when the counters are doubtful, since lost records
// may have given out numbers that nothing refers to now.
const skippedInodes = 1 << 24

// A reconciler makes a consistent tree of the records that salvage has of one state.
// A record that is not doubtful wins over one that is.
type reconciler struct {
	*ledger.Remains
	records map[string][]byte // as they were found
	inodes  map[Ino]*inode
	objects map[Ino]bool
	found   []link // from entries and listings alike
	next    Ino

	links     map[Ino][]*link // the names that are kept, by the inode that they lead to
	taken     map[place]bool
	lostFound *inode
	harmed    map[Ino][]Harm
	dangling  []link // names whose inode is lost
}

// A link is a name for an inode.
type link struct {
	dir Ino
	entry
	doubtful bool
}

func loadRemains(r *ledger.Remains, next Ino) (*reconciler, error) {
	m := &reconciler{
		Remains: r, records: map[string][]byte{}, inodes: map[Ino]*inode{}, objects: map[Ino]bool{},
		next: next, links: map[Ino][]*link{}, taken: map[place]bool{}, harmed: map[Ino][]Harm{},
	}
	for _, prefix := range []string{entryPrefix, inodePrefix, listingPrefix, countersKey, orphanPrefix, shorteningPrefix, xattrsPrefix} {
		if err := scan(&r.Reader, prefix, prefix, func(key string, value []byte) (bool, error) {
			m.records[key] = value
			return true, m.load(key, value)
		}); err != nil {
			return nil, err
		}
	}
	objects, err := r.Objects()
	for _, object := range objects {
		m.objects[Ino(object)] = true
		m.next = max(m.next, Ino(object)+1)
	}
	if r.Doubtful(countersKey) && m.next < endIno-2*skippedInodes {
		m.next += skippedInodes
	}
	return m, err
}

func (m *reconciler) load(key string, value []byte) (err error) {
	if key == countersKey {
		count, err := decodeCounters(value)
		m.next = max(m.next, count.next)
		return err
	}
	ino, suffix, _ := splitKey(key)
	var e entry
	switch key[:1] {
	case inodePrefix:
		m.inodes[ino], err = decodeInode(ino, value)
	case entryPrefix:
		e, err = decodeEntry(suffix, value)
	case listingPrefix:
		_, e, err = decodeListing(key, value)
	}
	if e.name != "" {
		m.found = append(m.found, link{ino, e, m.Doubtful(key)})
	}
	m.next = max(m.next, ino+1, e.ino+1)
	return err
}

func (m *reconciler) reconcile() error {
	if m.inodes[Root] == nil {
		m.inodes[Root] = newInode(Root, syscall.S_IFDIR|0o700, Owner{uint32(os.Geteuid()), uint32(os.Getegid())}, now())
		m.inodes[Root].Links = 2
		m.harm(Root, LostAttrs)
	}
	m.chooseLinks()
	if err := m.reconcileContents(); err != nil {
		return err
	}
	m.reconnectNameless()
	m.checkCounts()
	return nil
}

func (m *reconciler) harm(ino Ino, h Harm) { m.harmed[ino] = append(m.harmed[ino], h) }

// removed reports whether an inode is known to have lost its last name.
func (m *reconciler) removed(ino Ino) bool {
	n := m.inodes[ino]
	return (n == nil || n.Links == 0) && !m.Doubtful(inodeKey(ino))
}

// placeholder makes an inode in place of a lost one, open to the owner of the root alone.
func (m *reconciler) placeholder(ino Ino, mode uint32) *inode {
	n := newInode(ino, mode, m.inodes[Root].Owner, now())
	n.Links = 1
	m.inodes[ino] = n
	return n
}

func (m *reconciler) sortedInodes() []Ino { return slices.Sorted(maps.Keys(m.inodes)) }

// reconcileContents fits files' bytes and extended attributes to their inodes.
func (m *reconciler) reconcileContents() error {
	for ino := range m.objects {
		switch {
		case m.inodes[ino] != nil:
		case m.removed(ino):
			if err := m.Drop(ino.object()); err != nil {
				return err
			}
		default:
			m.placeholder(ino, syscall.S_IFREG|0o600)
			m.harm(ino, LostAttrs)
		}
	}
	for ino, n := range m.inodes {
		key := inodeKey(ino)
		if m.records[key] == nil {
			key = ""
		}
		m.reconcileXattrs(n)
		stale := key != "" && m.Doubtful(key) || n.hasXattrs && m.Doubtful(xattrsKey(ino))
		if n.kind() == syscall.S_IFREG {
			got, err := m.ReconcileObject(ino.object(), key, ledger.Contents{Size: n.Size, Pages: n.Blocks})
			if err != nil {
				return err
			}
			n.Size, n.Blocks = got.Size, got.Pages
			stale = stale || got.Stale
			if got.Unreadable {
				m.harm(ino, LostBytes)
			}
			if got.Cut {
				m.harm(ino, LostTail)
			}
		}
		if stale {
			m.harm(ino, MaybeStale)
		}
	}
	return nil
}

func (m *reconciler) reconcileXattrs(n *inode) {
	stored := m.records[xattrsKey(n.Ino)] != nil
	if n.hasXattrs && !stored {
		m.harm(n.Ino, LostAttrs)
	}
	n.hasXattrs = stored && (n.hasXattrs || m.Doubtful(inodeKey(n.Ino)))
}

// store counts links and entries afresh, and writes the records that differ.
func (m *reconciler) store() error {
	want := map[string][]byte{countersKey: counters{next: m.next, used: uint64(len(m.inodes))}.encode()}
	for ino, n := range m.inodes {
		n.Links, n.children = uint32(len(m.links[ino])), 0
		if ino == Root {
			n.Links, n.parent = 1, Root
		}
		if n.isDir() {
			n.Links *= 2
		}
	}
	for _, ino := range m.sortedInodes() {
		for _, l := range m.links[ino] {
			m.enter(want, l)
		}
	}
	for ino, n := range m.inodes {
		want[inodeKey(ino)] = n.encode()
		if n.Links == 0 {
			want[orphanKey(ino)] = orphanMark()
		}
		if n.hasXattrs {
			want[xattrsKey(ino)] = m.records[xattrsKey(ino)]
		}
	}
	var err error
	for key := range m.records {
		if want[key] == nil {
			err = cmp.Or(err, m.Put(key, nil))
		}
	}
	for key, value := range want {
		if !bytes.Equal(m.records[key], value) {
			err = cmp.Or(err, m.Put(key, value))
		}
	}
	return err
}

// enter adds the records of a name to want, and counts it in its directory.
func (m *reconciler) enter(want map[string][]byte, l *link) {
	dir, n := m.inodes[l.dir], m.inodes[l.ino]
	if l.cookie == 0 || want[listingKey(l.dir, l.cookie)] != nil {
		l.cookie = dir.nextCookie
		dir.nextCookie++
	}
	l.kind = n.kind()
	want[entryKey(l.dir, l.name)], want[listingKey(l.dir, l.cookie)] = l.encode(), l.encodeListing()
	dir.children++
	if n.isDir() {
		n.parent = l.dir
		dir.Links++
	}
}
