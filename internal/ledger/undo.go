package ledger

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"math"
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

// ChangedSince reports whether there has been an update since a snapshot, in this
// process or another.
func (l *Ledger) ChangedSince(snap SnapshotID) (changed bool, err error) {
	err = l.View(snap, func(r *Reader) error {
		changed = len(l.dirty.values)+len(l.frozen.values) > 0
		for _, s := range r.chain {
			if err := (undoEntries{l.index, s.ID}).Scan("", "", func(string, []byte) bool {
				changed = true
				return false
			}); err != nil {
				return err
			}
		}
		return nil
	})
	return changed, err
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
	if err := errors.Join(l.AwaitHistory(ctx), l.commitWith(nil)); err != nil {
		return err
	}
	j := l.newUrgentJob(ctx, nil)
	defer j.end()
	return j.purgeSnapshots(allSteps)
}

const allSteps = math.MaxInt

// purgeSnapshots hands the undo entries of deleted snapshots to the one before,
// where that relies on them. It makes at most so many commits.
func (j *job) purgeSnapshots(steps int) error {
	l := j.ledger
	for ; steps > 0 && l.counts().deleting; steps-- {
		err := j.inTurn(func() error {
			if err := l.writable(); err != nil {
				return err
			}
			l.committing.Lock()
			defer l.committing.Unlock()
			var next string
			err := l.commit(func(b *batch) (err error) {
				next, err = b.purge(l.purgeFrom)
				return err
			})
			if err == nil {
				l.purgeFrom = next
			}
			return err
		})
		l.index.Wait()
		if err := cmp.Or(err, j.pacer.Pace(0)); err != nil {
			return err
		}
	}
	return nil
}

// purge deals with some entries of the oldest deleted snapshot, and returns
// where to go on.
func (b *batch) purge(from string) (next string, err error) {
	i := slices.IndexFunc(b.snapshots, Snapshot.deleted)
	if i < 0 { // another job has ended it
		return "", nil
	}
	prefix := undoKey(b.snapshots[i].ID, "")
	if !strings.HasPrefix(from, prefix) {
		from = ""
	}
	var entries []index.Entry
	size := 0
	if err := b.ledger.index.Scan(prefix, from, func(key string, entry []byte) bool {
		if len(entries) == keysPerCommit || size > commitBytes/4 {
			next = key
			return false
		}
		entries, size = append(entries, index.Entry{Key: key, Value: entry}), size+len(entry)
		return true
	}); err != nil {
		return "", err
	}
	for _, e := range entries {
		if err := b.handOn(b.snapshots[:i], e); err != nil {
			return "", err
		}
	}
	if next == "" {
		err = b.set(b.snapshots[i].key(), nil)
		b.snapshots = slices.Delete(slices.Clone(b.snapshots), i, i+1)
	}
	return next, err
}

func (b *batch) handOn(earlier []Snapshot, e index.Entry) error {
	if err := b.set(e.Key, nil); err != nil || len(earlier) == 0 {
		return err
	}
	heir, key := earlier[len(earlier)-1:], e.Key[undoKeyLead:]
	if _, has, err := b.ledger.saved(heir, key); err != nil || has {
		return err
	}
	return b.set(undoKey(heir[0].ID, key), e.Value)
}
