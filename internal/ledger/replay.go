package ledger

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
	"github.com/lrcfs/lrcfs/stripe"
)

func (l *Ledger) readCommit(h format.Header) (summary, []index.Entry, error) {
	body, err := l.store.Body(h)
	if err != nil {
		return summary{}, nil, err
	}
	return parseCommit(body)
}

// since returns the commits that follow base, up to head.
func (l *Ledger) since(base format.Frame, head format.Header) ([]format.Header, error) {
	chain := []format.Header{head}
	for head.Previous != base {
		if head.Previous.Compare(base) < 0 || head.Previous.Compare(head.Frame) >= 0 {
			return nil, fmt.Errorf("commit %d does not descend from its checkpoint", head.Number)
		}
		var err error
		if head, err = l.store.Header(head.Previous.Segment, head.Previous.Offset); err != nil {
			return nil, fmt.Errorf("the journal: %w", err)
		}
		chain = append(chain, head)
	}
	slices.Reverse(chain)
	return chain, nil
}

// replay fills a fresh index with the state as of a commit, and reads it back
// to derive the rest. It returns the sum of what the nodes gave, and takes no lock.
func (l *Ledger) replay(fresh *index.Index, head format.Header, c checkpoint) (tally, error) {
	start := time.Now()
	chain, err := l.since(c.base, head)
	var given tally
	if err == nil {
		given, err = l.fillIndex(fresh, c, chain, overlayBytes)
	}
	if errors.Is(err, stripe.ErrUnreadable) {
		l.suspectMetadata()
	}
	if err != nil {
		return tally{}, err
	}
	stored, err := deriveAll(fresh)
	if err != nil {
		return tally{}, err
	}
	if stored != given {
		return tally{}, fmt.Errorf("%w: it does not hold what was put into it", index.ErrDamaged)
	}
	l.log.Info().Int("commits", len(chain)).Dur("took", time.Since(start)).Msg("rebuilt the index from the nodes")
	return given, nil
}

// overlayBytes is the most journal that is held in memory to rebuild the index.
const overlayBytes = 96 << 20

// fillIndex loads a fresh index with a checkpoint and the commits after it, and
// returns the sum of what it should then hold. Entries that come in order load
// many times faster, so the commits are merged into the checkpoint, as far as
// they fit in memory.
func (l *Ledger) fillIndex(fresh *index.Index, c checkpoint, chain []format.Header, memory int) (sum tally, err error) {
	base, err := l.readCheckpoint(c)
	if err != nil {
		return sum, err
	}
	cursors := []index.Cursor{base}
	for ; len(chain) > 0 && memory > 0; chain = chain[1:] {
		_, entries, err := l.readCommit(chain[0])
		if err != nil {
			return sum, err
		}
		packed := packSorted(entries)
		cursors = append(cursors, unpack(packed))
		memory -= len(packed)
	}
	slices.Reverse(cursors) // the newest wins
	merged := index.Merge(cursors)
	err = fresh.Load(index.CursorFunc(func() (*index.Entry, error) {
		e, err := merged.Next()
		if e != nil {
			sum.count(e.Key, e.Value, +1)
		}
		return e, err
	}))
	for ; len(chain) > 0 && err == nil; chain = chain[1:] {
		err = l.applyCommit(fresh, chain[0], &sum, func(index.Entry, []byte) {})
	}
	return sum, err
}

// applyCommit tells changed of each entry, and of the value that it replaces.
func (l *Ledger) applyCommit(x *index.Index, commit format.Header, sum *tally, changed func(e index.Entry, old []byte)) error {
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
		changed(e, old)
		x.Apply(entries[i : i+1]) // a key may come twice
	}
	x.Wait()
	return nil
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

func unpack(packed []byte) index.CursorFunc {
	r := wire.NewReader(packed)
	var e index.Entry
	return func() (*index.Entry, error) {
		e = readRecord(r)
		if e.Key == "" {
			return nil, nil
		}
		return &e, nil
	}
}
