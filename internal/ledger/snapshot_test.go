package ledger_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/lrc"
)

var snapshotSeeds = flag.Int("snapshot-seeds", 3, "how many runs of the model of snapshots")

var snapshotLayout = lrc.Layout{
	Local: lrc.MDS, Nodes: 3, GroupData: 2, GroupParity: 1, Dimension: 2, ExposedNodes: 1, Watched: lrc.WatchAny,
}

// The model's objects are a few cells, which straddle the border of two chunks.
const (
	cellSize    = 512
	cellCount   = 8
	cellObjects = 3
	cellStart   = 1<<20 - cellCount/2*cellSize
)

// A modelState holds, for each cell, the number of the write that filled it, or 0.
type modelState struct {
	keys  map[string]string
	cells [cellObjects][cellCount]int
}

func cellBytes(writes []int) (b []byte) {
	for _, n := range writes {
		b = append(b, bytes.Repeat([]byte{byte(n), byte(n >> 8)}, cellSize/2)...)
	}
	return b
}

type snapshotModel struct {
	*ledgertest.Rig
	t      *testing.T
	live   modelState
	frozen map[string]modelState
	writes int
}

func (m *snapshotModel) must(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}

func newSnapshotModel(t *testing.T, seed uint64) *snapshotModel {
	m := &snapshotModel{Rig: ledgertest.NewWith(t, snapshotLayout, ledger.Options{Manual: true}), t: t, frozen: map[string]modelState{}}
	m.Rand, m.live.keys = rand.New(rand.NewPCG(seed, 7)), map[string]string{}
	return m
}

func (m *snapshotModel) update(fn func(*ledger.Tx) (int64, error)) {
	m.t.Helper()
	m.must(m.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
		_, err := fn(tx)
		return err
	}))
}

func (m *snapshotModel) changeKeys() {
	m.update(func(tx *ledger.Tx) (int64, error) {
		for range 1 + m.Rand.IntN(30) {
			// Few values, so that a key often returns to an earlier one.
			if key, value := fmt.Sprint("k", m.Rand.IntN(80)), fmt.Sprint(m.Rand.IntN(3)); value == "0" {
				tx.Delete(key)
				delete(m.live.keys, key)
			} else {
				tx.Put(key, []byte(value))
				m.live.keys[key] = value
			}
		}
		return 0, nil
	})
}

func (m *snapshotModel) changeCells() {
	object, from := m.Rand.IntN(cellObjects), m.Rand.IntN(cellCount)
	cells := m.live.cells[object][from : from+1+m.Rand.IntN(cellCount-from)]
	id, off, size := uint64(object), int64(cellStart+from*cellSize), int64(len(cells)*cellSize)
	switch m.Rand.IntN(4) {
	case 0:
		clear(cells)
		m.update(func(tx *ledger.Tx) (int64, error) { return tx.Punch(id, off, off+size) })
	case 1:
		snap, state, source := ledger.Live, m.live, m.Rand.IntN(cellObjects)
		if all := m.Ledger.Snapshots(); len(all) > 0 && m.Rand.IntN(2) == 0 {
			s := all[m.Rand.IntN(len(all))]
			snap, state = s.ID, m.frozen[s.Name]
		}
		copy(cells, state.cells[source][:])
		m.update(func(tx *ledger.Tx) (int64, error) { return tx.Clone(snap, uint64(source), cellStart, id, off, size) })
	default:
		for i := range cells {
			m.writes++
			cells[i] = m.writes
		}
		m.update(func(tx *ledger.Tx) (int64, error) { return tx.Write(id, off, cellBytes(cells)) })
	}
}

func (m *snapshotModel) toggleSnapshot(name string) {
	if _, exists := m.frozen[name]; exists {
		m.must(m.Ledger.DeleteSnapshot(name))
		delete(m.frozen, name)
		return
	}
	m.must(m.Ledger.CreateSnapshot(name))
	m.frozen[name] = modelState{maps.Clone(m.live.keys), m.live.cells}
}

func (m *snapshotModel) step() {
	switch n := m.Rand.IntN(40); {
	case n < 9:
		m.changeKeys()
	case n < 23:
		m.changeCells()
	case n < 31:
		m.toggleSnapshot(fmt.Sprint("s", m.Rand.IntN(6)))
	case n < 33:
		m.must(m.Ledger.Shed(m.t.Context()))
	case n < 34:
		m.must(m.Ledger.Compact(m.t.Context(), nil))
	case n < 35: // every extent moves, and deleted snapshots may still have some
		now := m.Fleet.Newest()
		m.must(m.Store.Begin(now.Layout, now.Members))
		m.must(m.Ledger.Migrate(m.t.Context(), nil))
		m.must(errors.Join(m.Store.Retire(), m.Fleet.Purge()))
	case n < 36:
		m.must(m.Ledger.Sync())
		m.Crash()
	case n < 38:
		m.checkExclusive()
	default:
		m.check()
	}
}

func (m *snapshotModel) check() {
	m.t.Helper()
	m.checkState("the live state", ledger.Live, m.live)
	all := m.Ledger.Snapshots()
	if len(all) != len(m.frozen) {
		m.t.Fatalf("the snapshots are %v, want %q", all, slices.Sorted(maps.Keys(m.frozen)))
	}
	for _, s := range all {
		m.checkState(s.Name, s.ID, m.frozen[s.Name])
	}
}

func (m *snapshotModel) checkState(name string, id ledger.SnapshotID, want modelState) {
	m.t.Helper()
	scanned := map[string]string{}
	m.must(m.Ledger.View(id, func(r *ledger.Reader) error {
		for range 10 {
			key := fmt.Sprint("k", m.Rand.IntN(80))
			if value, err := r.Get(key); err != nil || string(value) != want.keys[key] {
				return errors.Join(err, fmt.Errorf("%s: %s is %q, want %q", name, key, value, want.keys[key]))
			}
		}
		return r.Scan("k", "", func(key string, value []byte) bool {
			scanned[key] += string(value) // a key that comes twice shows
			return true
		})
	}))
	if !maps.Equal(scanned, want.keys) {
		m.t.Fatalf("%s:\n got %v\nwant %v", name, scanned, want.keys)
	}
	got := make([]byte, cellCount*cellSize)
	for object, cells := range want.cells {
		_, err := m.Ledger.Read(id, uint64(object), cellStart, got, func(*ledger.Reader) (int64, error) { return 2 << 20, nil })
		m.must(err)
		if !bytes.Equal(got, cellBytes(cells[:])) {
			m.t.Fatalf("%s: object %d differs", name, object)
		}
	}
}

func (m *snapshotModel) checkExclusive() {
	m.t.Helper()
	holders := map[int]map[string]bool{}
	states := maps.Clone(m.frozen)
	states["live"] = m.live
	for name, state := range states {
		for _, cells := range state.cells {
			for _, write := range cells {
				if holders[write] == nil {
					holders[write] = map[string]bool{}
				}
				holders[write][name] = true
			}
		}
	}
	got, err := m.Ledger.Exclusive(m.t.Context())
	m.must(err)
	for _, s := range m.Ledger.Snapshots() {
		var want int64
		for write, names := range holders {
			if write != 0 && len(names) == 1 && names[s.Name] {
				want += cellSize
			}
		}
		if got[s.ID] != want {
			m.t.Fatalf("deleting %s would free %d bytes, and %d are claimed", s.Name, want, got[s.ID])
		}
	}
}

func TestSnapshotsMatchAModel(t *testing.T) {
	for seed := range uint64(*snapshotSeeds) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := newSnapshotModel(t, seed)
			for range 200 {
				m.step()
			}
			m.check()
			m.checkExclusive()

			// With every state gone, no undo entry may keep a byte.
			for name := range m.frozen {
				m.toggleSnapshot(name)
			}
			for object := range uint64(cellObjects) {
				m.update(func(tx *ledger.Tx) (int64, error) { return tx.Punch(object, 0, ledger.MaxObjectSize) })
			}
			m.must(m.Ledger.Compact(t.Context(), nil))
			if segments := m.Fleet.Segments(); len(segments) > 1+3+2 {
				t.Errorf("more is kept than a journal, three copies of the keys and two of the checkpoint: %v", segments)
			}
		})
	}
}

func TestSnapshotIsHandedOnOverSeveralCommits(t *testing.T) {
	const keys = 4500 // more than one commit of a purge takes
	m := newSnapshotModel(t, 0)
	fill := func(value string) {
		m.update(func(tx *ledger.Tx) (int64, error) {
			for i := range keys {
				tx.Put(fmt.Sprint("k", i), []byte(value))
				m.live.keys[fmt.Sprint("k", i)] = value
			}
			return 0, nil
		})
	}
	fill("old")
	m.toggleSnapshot("kept")
	m.toggleSnapshot("deleted")
	fill("new")
	m.toggleSnapshot("deleted")
	m.must(m.Ledger.Shed(t.Context()))
	m.Crash()
	m.check()
}

func TestSnapshotsAreListedWhenNothingCanBeCommitted(t *testing.T) {
	m := newSnapshotModel(t, 0)
	m.update(func(tx *ledger.Tx) (int64, error) { return tx.Write(1, 0, make([]byte, 1000)) })
	m.toggleSnapshot("s")
	m.update(func(tx *ledger.Tx) (int64, error) { return tx.Punch(1, 0, 400) })
	m.must(m.Ledger.Sync())
	m.changeKeys()
	m.Nodes[0].SetCapacity(1)
	if err := m.Ledger.Sync(); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("a commit on a full node: %v", err)
	}
	if got, err := m.Ledger.Exclusive(t.Context()); err != nil || got[m.Ledger.Snapshots()[0].ID] != 400 {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestSnapshotsAreLimited(t *testing.T) {
	m := newSnapshotModel(t, 0)
	for i := range 1024 {
		m.must(m.Ledger.CreateSnapshot(fmt.Sprint(i)))
	}
	if m.Ledger.CreateSnapshot("more") == nil {
		t.Fatal("there is no limit")
	}
	m.must(errors.Join(m.Ledger.DeleteSnapshot("7"), m.Ledger.CreateSnapshot("more")))
}
