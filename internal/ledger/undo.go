package ledger

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	"github.com/lrcfs/lrcfs/internal/index"
)

// An undo entry holds what a key was at a snapshot, if it changed before the
// next one: a flag for whether it existed, then the value. A snapshot reads a
// key from its own entry, or else from the first later snapshot's, or else
// from the committed state.

const undoKeyLead = len(undoPrefix) + 4

func undoKey(id SnapshotID, key string) string {
	return string(binary.BigEndian.AppendUint32([]byte(undoPrefix), uint32(id))) + key
}

// splitUndoKey returns Live and the key itself for any other key.
func splitUndoKey(key string) (SnapshotID, string) {
	if !strings.HasPrefix(key, undoPrefix) || len(key) < undoKeyLead {
		return Live, key
	}
	return SnapshotID(binary.BigEndian.Uint32([]byte(key[1:undoKeyLead]))), key[undoKeyLead:]
}

func undone(entry []byte) []byte {
	if len(entry) <= 1 {
		return nil
	}
	return entry[1:]
}

// extentsIn splits a value into its extent list, if it has one, and what leads it.
func extentsIn(key string, value []byte) (lead, list []byte) {
	switch id, inner := splitUndoKey(key); {
	case !isChunkKey(inner) || len(value) == 0:
		return value, nil
	case id != Live:
		return value[:1], value[1:]
	}
	return nil, value
}

// saved looks a key up in the undo entries of a chain of snapshots.
func (l *Ledger) saved(chain []Snapshot, key string) (value []byte, ok bool, err error) {
	for _, s := range chain {
		if entry, err := l.index.Get(undoKey(s.ID, key)); entry != nil || err != nil {
			return undone(entry), true, err
		}
	}
	return nil, false, nil
}

// undoEntries scans one snapshot's undo entries under the keys that they saved.
type undoEntries struct {
	index *index.Index
	id    SnapshotID
}

func (u undoEntries) Scan(prefix, from string, fn func(string, []byte) bool) error {
	return u.index.Scan(undoKey(u.id, prefix), undoKey(u.id, from), func(key string, entry []byte) bool {
		return fn(key[undoKeyLead:], undone(entry))
	})
}

// lacksUndo returns the newest of the snapshots if a change to a key must save
// the old value for it, and otherwise Live.
func (l *Ledger) lacksUndo(snapshots []Snapshot, key string) (SnapshotID, error) {
	for i, s := range slices.Backward(snapshots) {
		if s.deleted() {
			continue
		}
		if _, ok, err := l.saved(snapshots[i:], key); ok {
			return Live, err
		}
		return s.ID, nil
	}
	return Live, nil
}

func undoEntry(id SnapshotID, key string, old []byte) index.Entry {
	return index.Entry{Key: undoKey(id, key), Value: append([]byte{byte(min(len(old), 1))}, old...)}
}

// Shed commits all updates so far and lets go of what only deleted snapshots
// needed, so that nothing which has been deleted is written again.
func (l *Ledger) Shed(ctx context.Context) error {
	l.maintenance.Lock()
	defer l.maintenance.Unlock()
	if err := l.commitWith(nil); err != nil {
		return err
	}
	return l.purgeSnapshots(ctx)
}

// purgeSnapshots hands the undo entries of deleted snapshots to the one before,
// where that relies on them. The caller holds l.maintenance.
func (l *Ledger) purgeSnapshots(ctx context.Context) error {
	from := ""
	for ctx.Err() == nil {
		if !l.counts().deleting {
			return nil
		}
		if err := l.commitWith(func(b *batch) (err error) {
			var freed int64
			from, freed, err = b.purge(from)
			// Counted before the commit records it, for a later mount to act on.
			l.mu.Lock()
			defer l.mu.Unlock()
			l.garbage += freed
			return err
		}); err != nil {
			return err
		}
		l.index.Wait()
	}
	return ctx.Err()
}

// purge deals with some entries of the oldest deleted snapshot, and returns
// where to go on and the bytes of extents let go.
func (b *batch) purge(from string) (next string, freed int64, err error) {
	i := slices.IndexFunc(b.snapshots, Snapshot.deleted)
	prefix := undoKey(b.snapshots[i].ID, "")
	if !strings.HasPrefix(from, prefix) {
		from = ""
	}
	var entries []index.Entry
	size := 0
	if err := b.ledger.index.Scan(prefix, from, func(key string, entry []byte) bool {
		if len(entries) == keysPerCommit || size > commitBytes {
			next = key
			return false
		}
		entries, size = append(entries, index.Entry{Key: key, Value: entry}), size+len(entry)
		return true
	}); err != nil {
		return "", 0, err
	}
	for _, e := range entries {
		n, err := b.handOn(b.snapshots[:i], e)
		if err != nil {
			return "", 0, err
		}
		freed += n
	}
	if next == "" {
		err = b.set(b.snapshots[i].key(), nil)
		b.snapshots = slices.Delete(slices.Clone(b.snapshots), i, i+1)
	}
	return next, freed, err
}

func (b *batch) handOn(earlier []Snapshot, e index.Entry) (freed int64, err error) {
	if err := b.set(e.Key, nil); err != nil {
		return 0, err
	}
	if n := len(earlier); n > 0 {
		key := e.Key[undoKeyLead:]
		if _, has, err := b.ledger.saved(earlier[n-1:], key); err != nil || !has {
			return 0, errors.Join(err, b.set(undoKey(earlier[n-1].ID, key), e.Value))
		}
	}
	_, list := extentsIn(e.Key, e.Value)
	extents, err := decodeChunk(list)
	return extents.bytes(), err
}
