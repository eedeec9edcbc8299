package volume

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"syscall"
)

// chooseLinks decides which names there are. Either of a name's two records is
// enough to restore it.
func (m *reconciler) chooseLinks() {
	m.found = slices.DeleteFunc(m.found, m.refuted)
	for _, l := range m.found {
		m.needDir(l.dir)
		if l.kind == syscall.S_IFDIR {
			m.needDir(l.ino)
		}
		dir := m.inodes[l.dir]
		dir.nextCookie = max(dir.nextCookie, l.cookie+1)
	}
	slices.SortStableFunc(m.found, func(a, b link) int { return cmp.Compare(m.rank(a), m.rank(b)) })
	for _, l := range m.found {
		n := m.inodes[l.ino]
		switch {
		case m.taken[place{l.dir, l.name}]:
		case n == nil:
			m.taken[place{l.dir, l.name}] = true
			m.dangling = append(m.dangling, l)
		case !m.fullyNamed(n, l.doubtful):
			m.addLink(l)
		}
	}
}

// refuted reports whether a doubtful record is at odds with one that is not.
func (m *reconciler) refuted(l link) bool {
	dir := m.inodes[l.dir]
	dirGone := m.removed(l.dir) || dir != nil && dir.Links == 0 // nothing links a directory again
	if dirGone || m.removed(l.ino) {
		return true
	}
	if !l.doubtful {
		return false
	}
	// If the other record agrees, it restores the name by itself.
	return !m.Doubtful(entryKey(l.dir, l.name)) || !m.Doubtful(listingKey(l.dir, l.cookie))
}

func (m *reconciler) needDir(ino Ino) {
	if m.inodes[ino] == nil {
		m.placeholder(ino, syscall.S_IFDIR|0o700)
		m.harm(ino, LostAttrs)
	}
}

// rank puts first the names that are the most likely to be right.
func (m *reconciler) rank(l link) int {
	switch n := m.inodes[l.ino]; {
	case !l.doubtful:
		return 0
	case n != nil && n.parent == l.dir:
		return 1
	}
	return 2
}

// fullyNamed reports whether an inode can take no further name.
func (m *reconciler) fullyNamed(n *inode, doubtful bool) bool {
	names := uint32(len(m.links[n.Ino]))
	if n.isDir() {
		return names > 0
	}
	return doubtful && names >= n.Links && !m.Doubtful(inodeKey(n.Ino))
}

func (m *reconciler) addLink(l link) {
	m.taken[place{l.dir, l.name}] = true
	m.links[l.ino] = append(m.links[l.ino], &l)
	if l.doubtful {
		m.harm(l.ino, MaybeStale)
	}
}

// reconnectNameless puts into lost+found whatever the root does not lead to.
func (m *reconciler) reconnectNameless() {
	formerly := map[Ino]string{}
	for _, l := range m.dangling {
		formerly[l.ino] = "-" + l.name
	}
	for _, ino := range m.sortedInodes() {
		n := m.inodes[ino]
		nameless := ino != Root && len(m.links[ino]) == 0 && n.Links > 0
		if !nameless && !m.inLoop(n) {
			continue
		}
		name := fmt.Sprintf("#%d%s", ino, formerly[ino])
		m.links[ino] = nil
		m.addLink(link{dir: m.lostAndFound().Ino, entry: entry{name: name[:min(len(name), MaxName)], ino: ino}})
		m.harm(ino, LostName)
	}
}

// inLoop reports whether a directory is its own ancestor, as a lost rename can leave it.
func (m *reconciler) inLoop(n *inode) bool {
	seen := map[Ino]bool{}
	for ino := n.Ino; n.isDir() && len(m.links[ino]) > 0 && !seen[ino]; {
		seen[ino] = true
		ino = m.links[ino][0].dir
		if ino == n.Ino {
			return true
		}
	}
	return false
}

// lostAndFound makes the directory when it is first needed. It is never one of the user's.
func (m *reconciler) lostAndFound() *inode {
	if m.lostFound == nil {
		name := lostFoundName
		for i := 1; m.taken[place{Root, name}]; i++ {
			name = fmt.Sprintf("%s.%d", lostFoundName, i)
		}
		m.lostFound = m.add(Root, name, syscall.S_IFDIR|0o700)
	}
	return m.lostFound
}

func (m *reconciler) add(dir Ino, name string, mode uint32) *inode {
	n := m.placeholder(m.next, mode)
	m.next++
	m.addLink(link{dir: dir, entry: entry{name: name, ino: n.Ino}})
	return n
}

// addFile makes a read-only file in lost+found.
func (m *reconciler) addFile(name string, size int64) *inode {
	n := m.add(m.lostAndFound().Ino, name, syscall.S_IFREG|0o400)
	n.Size, n.Blocks = size, (size+BlockSize-1)/BlockSize
	return n
}

// checkCounts notes the inodes that count more entries or links than they have.
func (m *reconciler) checkCounts() {
	children := map[Ino]uint64{}
	for _, links := range m.links {
		for _, l := range links {
			if m.lostFound == nil || l.ino != m.lostFound.Ino {
				children[l.dir]++
			}
		}
	}
	for ino, n := range m.inodes {
		if n.children > children[ino] {
			m.harm(ino, LostEntries)
		}
		if !n.isDir() && n.Links > uint32(len(m.links[ino])) {
			m.harm(ino, LostLink)
		}
	}
}

func (m *reconciler) paths(ino Ino) (paths []string) {
	if ino == Root {
		return []string{"."}
	}
	for _, l := range m.links[ino] {
		paths = append(paths, m.pathOf(*l))
	}
	return paths
}

func (m *reconciler) pathOf(l link) string {
	if dirs := m.paths(l.dir); len(dirs) > 0 {
		return path.Join(dirs[0], l.name)
	}
	return path.Join("?", l.name)
}

func (m *reconciler) findings() (all []Finding) {
	for _, l := range m.dangling {
		all = append(all, Finding{LostInode, m.pathOf(l)})
	}
	for ino, harms := range m.harmed {
		for _, p := range m.paths(ino) {
			for _, h := range harms {
				all = append(all, Finding{h, p})
			}
		}
	}
	return all
}
