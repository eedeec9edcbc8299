package ledger

import (
	"slices"
	"strings"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

const (
	// overlayBytes is the most journal that is held in memory to rebuild the index.
	overlayBytes = 96 << 20
	loadBatch    = 4096
)

// A feed yields entries in ascending order, and then one with no key.
type feed func() index.Entry

// fillIndex loads a fresh index with a checkpoint and the commits after it, and
// returns the sum of what it should then hold. Entries that come in order load
// many times faster, so the commits are merged into the checkpoint, as far as
// they fit in memory.
func (l *Ledger) fillIndex(fresh *index.Index, c checkpoint, chain []format.Header, memory int) (sum tally, err error) {
	frames, err := l.readCheckpoint(c)
	if err != nil {
		return sum, err
	}
	var unreadable error
	feeds := []feed{flatten(frames, &unreadable)}
	for ; len(chain) > 0 && memory > 0; chain = chain[1:] {
		_, entries, err := l.readCommit(chain[0])
		if err != nil {
			return sum, err
		}
		packed := packSorted(entries)
		feeds, memory = append(feeds, unpack(packed)), memory-len(packed)
	}
	next := overlay(feeds)
	err = fresh.Load(func() ([]index.Entry, error) {
		batch := make([]index.Entry, 0, loadBatch)
		for len(batch) < loadBatch {
			e := next()
			if e.Key == "" {
				break
			}
			sum.count(e.Key, e.Value, +1)
			batch = append(batch, e)
		}
		return batch, unreadable
	})
	for ; len(chain) > 0 && err == nil; chain = chain[1:] {
		err = l.applyCommit(fresh, chain[0], &sum)
	}
	return sum, err
}

func (l *Ledger) applyCommit(x *index.Index, commit format.Header, sum *tally) error {
	_, entries, err := l.readCommit(commit)
	if err != nil {
		return err
	}
	for i, e := range entries {
		old, err := x.Get(e.Key)
		if err != nil {
			return err
		}
		sum.count(e.Key, old, -1)
		sum.count(e.Key, e.Value, +1)
		x.Apply(entries[i : i+1]) // a key may come twice
	}
	x.Wait()
	return nil
}

// flatten ends early if a batch fails, and leaves the reason in failure.
func flatten(batches func() ([]index.Entry, error), failure *error) feed {
	var batch []index.Entry
	return func() (e index.Entry) {
		if len(batch) == 0 && *failure == nil {
			batch, *failure = batches()
		}
		if len(batch) > 0 {
			e, batch = batch[0], batch[1:]
		}
		return e
	}
}

// packSorted keeps the last entry of each key, in a third of the memory.
func packSorted(entries []index.Entry) (packed []byte) {
	slices.SortStableFunc(entries, func(a, b index.Entry) int { return strings.Compare(a.Key, b.Key) })
	for i, e := range entries {
		if i+1 == len(entries) || entries[i+1].Key != e.Key {
			packed = appendRecord(packed, e.Key, e.Value)
		}
	}
	return slices.Clone(packed)
}

func unpack(packed []byte) feed {
	r := wire.NewReader(packed)
	return func() (e index.Entry) {
		if r.Len() > 0 {
			if e = (index.Entry{Key: string(r.Blob()), Value: r.Blob()}); len(e.Value) == 0 {
				e.Value = nil
			}
		}
		return e
	}
}

// overlay merges feeds, of which the later ones win.
func overlay(feeds []feed) feed {
	if len(feeds) == 1 {
		return feeds[0]
	}
	older, newer := overlay(feeds[:len(feeds)/2]), overlay(feeds[len(feeds)/2:])
	below, above := older(), newer()
	return func() (e index.Entry) {
		if above.Key == "" || below.Key != "" && below.Key < above.Key {
			e, below = below, older()
			return e
		}
		if below.Key == above.Key {
			below = older()
		}
		e, above = above, newer()
		return e
	}
}
