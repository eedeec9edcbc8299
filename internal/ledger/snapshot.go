package ledger

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/wire"
)

// A SnapshotID is never used twice.
type SnapshotID uint32

const (
	// Live stands for the present state.
	Live SnapshotID = 0

	maxSnapshotID = 1<<20 - 1
	// Reading the oldest snapshot costs a look-up for each later one.
	maxSnapshots = 1024
	maxName      = 255
)

// Errors about snapshots.
var (
	ErrNoSnapshot     = errors.New("no such snapshot")
	ErrSnapshotExists = errors.New("exists already")
	ErrSnapshotName   = errors.New(`a snapshot's name has 1 to 255 bytes, no "/", and is not "." or ".."`)
)

// A Snapshot is the state as of one commit. Making it copies nothing: the
// first later commit that changes a key saves the old value (see undo.go).
type Snapshot struct {
	ID      SnapshotID
	Name    string
	Created time.Time
}

// Timed reports whether a schedule took the snapshot. A user can give the same name,
// but never gets a whole second.
func (s Snapshot) Timed() bool { return s.Created.Nanosecond() == 0 && s.Name == timedName(s.Created) }

// TimeName spells a time for the name of a snapshot, with no colon to trouble Windows.
func TimeName(t time.Time) string { return t.UTC().Format("2006-01-02T150405Z") }

func timedName(t time.Time) string { return "auto-" + TimeName(t) }

func (s Snapshot) deleted() bool { return s.Name == "" }

func (s Snapshot) key() string {
	return string(binary.BigEndian.AppendUint32([]byte(snapshotPrefix), uint32(s.ID)))
}

func (s Snapshot) value() []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(s.Created.UnixNano())), s.Name...)
}

func parseSnapshot(key string, value []byte) (Snapshot, error) {
	k, v := wire.NewReader([]byte(key[len(snapshotPrefix):])), wire.NewReader(value)
	s := Snapshot{ID: SnapshotID(k.U32()), Created: time.Unix(0, int64(v.U64())), Name: string(v.Rest())}
	return s, errors.Join(k.Done(), v.Done())
}

func (l *Ledger) loadSnapshots() error {
	l.snapshots = nil
	return index.Each(l.index, snapshotPrefix, func(key string, value []byte) error {
		s, err := parseSnapshot(key, value)
		l.snapshots = append(l.snapshots, s)
		return err
	})
}

// Snapshots lists the snapshots, oldest first.
func (l *Ledger) Snapshots() []Snapshot {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.DeleteFunc(slices.Clone(l.snapshots), Snapshot.deleted)
}

// OnSnapshotChange has fn called, outside any lock that a read needs, after a
// snapshot is made or deleted.
func (l *Ledger) OnSnapshotChange(fn func(name string)) { l.onChange.Store(&fn) }

func find(snapshots []Snapshot, name string) int {
	return slices.IndexFunc(snapshots, func(s Snapshot) bool { return s.Name == name && !s.deleted() })
}

// CreateSnapshot commits all updates so far, and keeps that state under a name.
func (l *Ledger) CreateSnapshot(name string) error {
	return l.createSnapshot(name, func() time.Time {
		now := time.Now()
		if now.Nanosecond() == 0 { // or it could pass for a timed one
			return now.Add(1)
		}
		return now
	})
}

// CreateTimedSnapshot is CreateSnapshot for a schedule, and goes by its time.
func (l *Ledger) CreateTimedSnapshot(now time.Time) error {
	return l.createSnapshot(timedName(now), func() time.Time { return now.Truncate(time.Second) })
}

func (l *Ledger) createSnapshot(name string, created func() time.Time) error {
	if name == "" || name == "." || name == ".." || len(name) > maxName || strings.ContainsAny(name, "/\x00") {
		return fmt.Errorf("%q: %w", name, ErrSnapshotName)
	}
	if err := l.admit(Need{}); err != nil {
		return err
	}
	return l.changeSnapshots(name, func(all []Snapshot) (Snapshot, error) {
		switch {
		case find(all, name) >= 0:
			return Snapshot{}, fmt.Errorf("snapshot %q %w", name, ErrSnapshotExists)
		case len(l.Snapshots()) >= maxSnapshots:
			return Snapshot{}, fmt.Errorf("a volume holds at most %d snapshots; delete one first", maxSnapshots)
		case l.state.lastSnapshot >= maxSnapshotID:
			return Snapshot{}, fmt.Errorf("a volume can take at most %d snapshots in its life", maxSnapshotID)
		}
		return Snapshot{l.state.lastSnapshot + 1, name, created()}, nil
	})
}

// DeleteSnapshot removes a snapshot in one commit. What only it needed is let
// go by compaction, since that takes as long as the changes since it were many.
func (l *Ledger) DeleteSnapshot(name string) error {
	return l.changeSnapshots(name, func(all []Snapshot) (Snapshot, error) {
		i := find(all, name)
		if i < 0 {
			return Snapshot{}, fmt.Errorf("%q: %w", name, ErrNoSnapshot)
		}
		return Snapshot{ID: all[i].ID, Created: all[i].Created}, nil
	})
}

// changeSnapshots commits the snapshot that choose returns, new or changed.
func (l *Ledger) changeSnapshots(name string, choose func(all []Snapshot) (Snapshot, error)) (err error) {
	defer func() {
		if fn := l.onChange.Load(); fn != nil && err == nil {
			(*fn)(name)
		}
	}()
	if err := l.writable(); err != nil {
		return err
	}
	l.committing.Lock()
	defer l.committing.Unlock()
	s, err := choose(l.snapshots) // only commits change the list
	if err != nil {
		return err
	}
	return l.commit(func(b *batch) error {
		b.snapshots = slices.Clone(b.snapshots)
		if i := slices.IndexFunc(b.snapshots, func(t Snapshot) bool { return t.ID == s.ID }); i >= 0 {
			b.snapshots[i] = s
		} else {
			b.snapshots = append(b.snapshots, s)
			b.state.lastSnapshot = s.ID
		}
		return b.set(s.key(), s.value())
	})
}
