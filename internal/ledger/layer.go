package ledger

import (
	"slices"
	"strings"

	"github.com/google/btree"

	"github.com/lrcfs/lrcfs/internal/index"
)

// A layer holds changes that the index does not have yet. A nil value deletes.
type layer struct {
	values map[string][]byte
	keys   *btree.BTreeG[string] // for scans, which are few beside look-ups
	bytes  int64
}

func newLayer() *layer {
	return &layer{values: map[string][]byte{}, keys: btree.NewOrderedG[string](16)}
}

// memory is about what the layer takes, until it has been committed.
func (y *layer) memory() int64 { return y.bytes + 100*int64(len(y.values)) }

func (y *layer) get(key string) ([]byte, bool) {
	value, ok := y.values[key]
	return value, ok
}

func (y *layer) set(key string, value []byte) (old []byte, had bool) {
	old, had = y.values[key]
	y.values[key] = value
	if y.bytes += int64(len(value) - len(old)); !had {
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

func (y *layer) scan(prefix, from string, fn func(key string, value []byte) bool) error {
	y.keys.AscendGreaterOrEqual(max(prefix, from), func(key string) bool {
		return strings.HasPrefix(key, prefix) && fn(key, y.values[key])
	})
	return nil
}

// A source lists keys in order. A nil value hides the key in later sources.
type source func(prefix, from string, fn func(key string, value []byte) bool) error

// merge scans several sources as one, the earlier ones winning. It works a
// page at a time, so that a scan which stops early costs little.
func merge(sources []source, prefix, from string, fn func(key string, value []byte) bool) error {
	var entries []index.Entry
	for page := 32; ; page = min(2*page, 4096) {
		entries = entries[:0]
		end := "" // where the shortest page stopped, if any did
		for _, scan := range sources {
			left := page
			err := scan(prefix, from, func(key string, value []byte) bool {
				if end != "" && key >= end {
					return false
				}
				if left--; left < 0 {
					end = key
					return false
				}
				entries = append(entries, index.Entry{Key: key, Value: value})
				return true
			})
			if err != nil {
				return err
			}
		}
		slices.SortStableFunc(entries, func(a, b index.Entry) int { return strings.Compare(a.Key, b.Key) })
		for i, e := range entries {
			if end != "" && e.Key >= end {
				break
			}
			if e.Value != nil && (i == 0 || entries[i-1].Key != e.Key) && !fn(e.Key, e.Value) {
				return nil
			}
		}
		if from = end; end == "" {
			return nil
		}
	}
}
