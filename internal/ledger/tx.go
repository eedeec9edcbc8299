package ledger

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/index"
)

// A Reader sees the live state or a snapshot, for the length of one call.
type Reader struct {
	ledger *Ledger
	chain  []Snapshot // the snapshot and all later ones; empty if live
}

// reader needs l.mu.
func (l *Ledger) reader(snap SnapshotID) (Reader, error) {
	if snap == Live {
		return Reader{ledger: l}, nil
	}
	i := slices.IndexFunc(l.snapshots, func(s Snapshot) bool { return s.ID == snap && !s.deleted() })
	if i < 0 {
		return Reader{}, ErrNoSnapshot
	}
	return Reader{l, l.snapshots[i:]}, nil
}

// Get returns a key's value, or nil. The caller must not change it.
func (r *Reader) Get(key string) ([]byte, error) {
	l := r.ledger
	if len(r.chain) > 0 {
		if value, ok, err := l.saved(r.chain, key); ok || err != nil {
			return value, err
		}
	} else if value, ok := l.dirty.get(key); ok {
		return value, nil
	} else if value, ok := l.frozen.get(key); ok {
		return value, nil
	}
	return l.index.Get(key)
}

// Scan calls fn for the keys with a prefix, in order from the given key on,
// until it returns false. fn may not change anything.
func (r *Reader) Scan(prefix, from string, fn func(key string, value []byte) bool) error {
	if all := fn; prefix == "" {
		fn = func(key string, value []byte) bool { return key < derivedPrefix && all(key, value) }
	}
	l := r.ledger
	cursors := make([]index.Cursor, 0, 3)
	for _, s := range r.chain {
		cursors = append(cursors, index.Pages(undoEntries{l.index, s.ID}, prefix, from))
	}
	for _, y := range []*layer{l.dirty, l.frozen} {
		if len(r.chain) == 0 && len(y.values) > 0 {
			cursors = append(cursors, index.Pages(y, prefix, from))
		}
	}
	if len(cursors) == 0 {
		return l.index.Scan(prefix, from, fn)
	}
	return index.Drain(index.Merge(append(cursors, index.Pages(l.index, prefix, from))), fn)
}

// A Tx changes the live state.
type Tx struct {
	Reader
	undo       []undo
	fragmented []string // chunks with too many extents
}

type undo struct {
	key   string
	value []byte
	had   bool
}

// Put sets a key, which starts with a lower-case letter, to a value that is
// not empty. The ledger keeps the slice.
func (tx *Tx) Put(key string, value []byte) {
	old, had := tx.ledger.dirty.set(key, value)
	tx.undo = append(tx.undo, undo{key, old, had})
}

// Delete removes a key.
func (tx *Tx) Delete(key string) { tx.Put(key, nil) }

func (tx *Tx) rollBack() {
	for _, u := range slices.Backward(tx.undo) {
		if u.had {
			tx.ledger.dirty.set(u.key, u.value)
		} else {
			tx.ledger.dirty.unset(u.key)
		}
	}
}
