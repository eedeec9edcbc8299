package index

import (
	"strings"

	"github.com/google/btree"
)

const (
	// treeDegree is low because the first change after a clone copies whole nodes.
	treeDegree = 16
	// entryOverhead is about what an entry costs in memory beyond its bytes.
	entryOverhead = 80
)

// A layer is a set of changes in memory. A nil value hides the key in the
// layers below.
type layer struct {
	tree *btree.BTreeG[Entry]
	size int
}

func newLayer() *layer {
	return &layer{tree: btree.NewG(treeDegree, func(a, b Entry) bool { return a.Key < b.Key })}
}

func (e Entry) size() int { return len(e.Key) + len(e.Value) + entryOverhead }

func (l *layer) set(e Entry) {
	l.size += e.size()
	if old, ok := l.tree.ReplaceOrInsert(e); ok {
		l.size -= old.size()
	}
}

func (l *layer) remove(key string) {
	if old, ok := l.tree.Delete(Entry{Key: key}); ok {
		l.size -= old.size()
	}
}

// clone takes constant time, and counts as a change to l.
func (l *layer) clone() *layer { return &layer{tree: l.tree.Clone(), size: l.size} }

// lookUp returns what the first layer that knows the key says. A layer may be nil.
func lookUp(key string, layers ...*layer) (value []byte, found bool) {
	for _, l := range layers {
		if l == nil {
			continue
		}
		if e, ok := l.tree.Get(Entry{Key: key}); ok {
			return e.Value, true
		}
	}
	return nil, false
}

// A cursor steps through the keys of a layer that have one prefix. The tree can
// only push its entries, so they are fetched in runs, short ones first because
// most scans stop early.
type cursor struct {
	layer  *layer // nil once the last run has been fetched
	prefix string
	next   string // where the next run starts
	run    []Entry
	pos    int
}

// peek returns the current entry, or nil at the end.
func (c *cursor) peek() *Entry {
	if c.pos == len(c.run) && c.layer != nil {
		c.fetch()
	}
	if c.pos == len(c.run) {
		return nil
	}
	return &c.run[c.pos]
}

func (c *cursor) fetch() {
	tree, limit := c.layer.tree, min(max(4*len(c.run), 4), 256)
	c.run, c.pos = c.run[:0], 0
	more := false
	tree.AscendGreaterOrEqual(Entry{Key: c.next}, func(e Entry) bool {
		if !strings.HasPrefix(e.Key, c.prefix) {
			return false
		}
		if len(c.run) == limit {
			c.next, more = e.Key, true
			return false
		}
		c.run = append(c.run, e)
		return true
	})
	if !more {
		c.layer = nil
	}
}

// changes merges the cursors of the two layers in memory.
type changes struct{ upper, lower cursor }

func (c *changes) peek() *Entry {
	upper, lower := c.upper.peek(), c.lower.peek()
	if upper == nil || lower != nil && lower.Key < upper.Key {
		return lower
	}
	return upper
}

// skip steps over key, which peek has just returned.
func (c *changes) skip(key string) {
	if e := c.upper.peek(); e != nil && e.Key == key {
		c.upper.pos++
	}
	if e := c.lower.peek(); e != nil && e.Key == key {
		c.lower.pos++
	}
}
