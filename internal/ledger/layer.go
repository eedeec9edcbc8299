package ledger

import (
	"strings"

	"github.com/google/btree"
)

// A layer holds changes that the index does not have yet. A nil value deletes.
type layer struct {
	values map[string][]byte
	keys   *btree.BTreeG[string] // for scans, which are few beside look-ups
	bytes  int64
	// replaced is what old values have beyond those. A commit loads them, and may save them for a snapshot.
	replaced int64
}

func newLayer() *layer {
	return &layer{values: map[string][]byte{}, keys: btree.NewOrderedG[string](16)}
}

// memory is about what the layer takes, until it has been committed.
func (y *layer) memory() int64 { return y.bytes + y.replaced + 100*int64(len(y.values)) }

func (y *layer) get(key string) ([]byte, bool) {
	value, ok := y.values[key]
	return value, ok
}

func (y *layer) set(key string, value []byte) (old []byte, had bool) {
	old, had = y.values[key]
	y.values[key] = value
	y.bytes += int64(len(value) - len(old))
	if !had {
		y.keys.ReplaceOrInsert(key)
		y.bytes += int64(len(key))
	}
	return old, had
}

func (y *layer) unset(key string) {
	if _, had := y.keys.Delete(key); had {
		y.bytes -= int64(len(key) + len(y.values[key]))
		delete(y.values, key)
	}
}

func (y *layer) Scan(prefix, from string, fn func(key string, value []byte) bool) error {
	y.keys.AscendGreaterOrEqual(max(prefix, from), func(key string) bool {
		return strings.HasPrefix(key, prefix) && fn(key, y.values[key])
	})
	return nil
}
