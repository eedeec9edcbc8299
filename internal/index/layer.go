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

func (l *layer) Scan(prefix, from string, fn func(key string, value []byte) bool) error {
	l.tree.AscendGreaterOrEqual(Entry{Key: max(prefix, from)}, func(e Entry) bool {
		return strings.HasPrefix(e.Key, prefix) && fn(e.Key, e.Value)
	})
	return nil
}
