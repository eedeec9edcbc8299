package volume

import (
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger"
)

// checker walks a closed volume from its root.
type checker struct {
	tb    testing.TB
	r     *ledger.Reader
	keys  map[string]bool // that the walk accounts for
	names map[Ino]uint32
}

// checkTree verifies every count and cross-reference, and that nothing is
// stored that cannot be reached.
func (f *fixture) checkTree() {
	check(f.tb, f.rig.Ledger.View(ledger.Live, func(r *ledger.Reader) error {
		c := checker{tb: f.tb, r: r, keys: map[string]bool{countersKey: true}, names: map[Ino]uint32{Root: 1}}
		c.walk(c.load(Root), Root)
		count := must(loadCounters(r))(f.tb)
		equal(f.tb, "the count of inodes", count.used, uint64(len(c.names)))
		for ino := Root; ino < count.next; ino++ {
			c.checkInode(ino)
		}
		for _, g := range must(loadGenerations(r, count.next))(f.tb) {
			c.keys[g.key()] = g.first < count.next
		}
		for letter := 'a'; letter <= 'z'; letter++ {
			check(f.tb, r.Scan(string(letter), string(letter), func(key string, _ []byte) bool {
				if !c.keys[key] {
					f.tb.Errorf("key %q is left over", key)
				}
				return true
			}))
		}
		return nil
	}))
}

func (c *checker) load(ino Ino) *inode { return must(loadInode(c.r, ino))(c.tb) }

func (c *checker) walk(dir *inode, parent Ino) {
	var entries []entry
	prefix := makeKey(listingPrefix, dir.Ino, "")
	check(c.tb, scan(c.r, prefix, prefix, func(key string, value []byte) (bool, error) {
		_, e, err := decodeListing(key, value)
		entries = append(entries, e)
		return true, err
	}))
	links := uint32(2)
	for _, e := range entries {
		c.keys[listingKey(dir.Ino, e.cookie)], c.keys[entryKey(dir.Ino, e.name)] = true, true
		equal(c.tb, "the entry", string(must(c.r.Get(entryKey(dir.Ino, e.name)))(c.tb)), string(e.encode()))
		equal(c.tb, "the cookie was given out", e.cookie < dir.nextCookie, true)
		n := c.load(e.ino)
		equal(c.tb, "the listed type", e.kind, n.kind())
		c.names[e.ino]++
		if n.isDir() {
			equal(c.tb, "the names of a directory", c.names[e.ino], 1)
			links++
			c.walk(n, dir.Ino)
		}
	}
	equal(c.tb, "the parent", dir.parent, parent)
	equal(c.tb, "the count of children", dir.children, uint64(len(entries)))
	equal(c.tb, "the links of a directory", dir.Links, links)
}

func (c *checker) checkInode(ino Ino) {
	if c.names[ino] == 0 {
		equal(c.tb, "the blocks of a freed inode", c.blocks(ino), 0)
		return
	}
	n := c.load(ino)
	c.keys[inodeKey(ino)], c.keys[xattrsKey(ino)] = true, n.hasXattrs
	must(loadXattrs(c.r, n))(c.tb)
	if !n.isDir() {
		equal(c.tb, "the link count", n.Links, c.names[ino])
	}
	if n.kind() == syscall.S_IFREG {
		equal(c.tb, "the block count", n.Blocks, c.blocks(ino))
	}
}

func (c *checker) blocks(ino Ino) (count int64) {
	for end := int64(0); end < MaxFileSize; {
		start := must(c.r.Seek(ino.object(), end, MaxFileSize, true))(c.tb)
		if start == MaxFileSize {
			break
		}
		end = must(c.r.Seek(ino.object(), start, MaxFileSize, false))(c.tb)
		count += (end - start) / BlockSize
	}
	return count
}
