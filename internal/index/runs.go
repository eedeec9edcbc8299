package index

import (
	"slices"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

const (
	runLength = 64
	runBytes  = 16 << 10 // a run ends with the value that passes this
	maxRuns   = 64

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
	steps       int // that reading it took, over tombstones and old versions too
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

func readRun(s *pebble.Snapshot, first string) (*run, error) {
	it, err := s.NewIter(&pebble.IterOptions{LowerBound: storedKey(first), UpperBound: prefixEnd(storedKey(first[:1]))})
	if err != nil {
		return nil, err
	}
	defer it.Close()
	r := &run{first: strings.Clone(first), entries: make([]Entry, 0, runLength)}
	for it.First(); it.Valid() && len(r.entries) < runLength && r.size < runBytes; it.Next() {
		e := currentEntry(it)
		r.entries = append(r.entries, e)
		r.last, r.size = e.Key, r.size+len(e.Key)+len(e.Value)
	}
	r.open = !it.Valid()
	r.steps = it.Stats().ForwardStepCount[pebble.InternalIterCall]
	return r, it.Error()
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
		c.recent[0] = r
		c.credit = min(c.credit+lookUpCost, maxCredit)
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
	c.mu.Lock()
	defer c.mu.Unlock()
	c.credit -= r.steps / runLength * lookUpCost / 2 // many tombstones make a run dear
	if r.size <= 2*runBytes {
		c.recent = slices.Insert(c.recent[:min(len(c.recent), maxRuns-1)], 0, r)
	}
}
