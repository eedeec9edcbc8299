package index

import (
	"slices"
	"strings"
	"sync"

	"github.com/dgraph-io/badger/v4"
)

const (
	runSteps = 64       // entries, old versions and tombstones in one run
	runBytes = 16 << 10 // a run ends with the value that passes this
	maxRuns  = 64

	// Reading ahead must pay for itself in look-ups saved. While it does not,
	// it is tried only once in runCost misses.
	lookUpCost = 32
	runCost    = 3 * lookUpCost
	maxCredit  = 32 * runCost
)

// A run is all that a snapshot holds in one range of keys, so it also knows
// which keys are absent. Files that were made together are mostly used
// together, and a step to the next key costs a small part of a look-up.
type run struct {
	first, last string
	open        bool // it goes on to the last key that starts with the same byte
	entries     []Entry
	size        int
}

func (r *run) covers(key string) bool {
	return key >= r.first && (key <= r.last || r.open && key[0] == r.first[0])
}

// from returns the entries whose keys are not below the given one.
func (r *run) from(key string) []Entry {
	i, _ := slices.BinarySearchFunc(r.entries, key, func(e Entry, key string) int { return strings.Compare(e.Key, key) })
	return r.entries[i:]
}

func (r *run) get(key string) []byte {
	if rest := r.from(key); len(rest) > 0 && rest[0].Key == key {
		return rest[0].Value
	}
	return nil
}

func readRun(txn *badger.Txn, first string) (*run, error) {
	// Left to skip tombstones itself, Badger could pass a million in one step.
	it := txn.NewIterator(badger.IteratorOptions{Prefix: storedKey(first[:1]), AllVersions: true})
	defer it.Close()
	r := &run{first: strings.Clone(first)}
	it.Seek(storedKey(first))
	for steps := 0; it.Valid() && steps < runSteps && r.size < runBytes; steps++ {
		item := it.Item()
		// A key's newest version comes before its others.
		if key := item.Key()[len(keyPrefix):]; string(key) != r.last {
			if r.last = string(key); !item.IsDeletedOrExpired() {
				value, err := item.ValueCopy(nil)
				if err != nil {
					return nil, err
				}
				r.entries = append(r.entries, Entry{r.last, value})
				r.size += len(key) + len(value)
			}
		}
		it.Next()
	}
	r.open = !it.Valid()
	return r, nil
}

// runs keeps the runs that were used last, and judges whether to read more.
type runs struct {
	mu     sync.Mutex
	recent []*run // latest first
	credit int
}

// find returns the run that covers a key, or else whether one is worth reading.
func (c *runs) find(key string) (r *run, worth bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.IndexFunc(c.recent, func(r *run) bool { return r.covers(key) }); i >= 0 {
		r = c.recent[i]
		copy(c.recent[1:], c.recent[:i])
		c.recent[0], c.credit = r, min(c.credit+lookUpCost, maxCredit)
		return r, false
	}
	if c.credit < 0 {
		c.credit++
		return nil, false
	}
	c.credit -= runCost
	return nil, true
}

func (c *runs) add(r *run) {
	if r.size > 2*runBytes {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.recent = slices.Insert(c.recent[:min(len(c.recent), maxRuns-1)], 0, r)
}
