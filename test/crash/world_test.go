package crash

import (
	"context"
	"encoding/binary"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/repair"
)

var (
	exhaustive = flag.Bool("exhaustive", false, "try every I/O on every layout, and every I/O of each recovery")
	seeds      = flag.Int("seeds", 12, "how many runs of chaos")
	firstSeed  = flag.Uint64("seed", 1, "the first seed")
)

var (
	three = lrc.Layout{Local: lrc.MDS, Nodes: 3, GroupData: 2, GroupParity: 1, Dimension: 2, ExposedNodes: 1, Watched: lrc.WatchAny}
	five  = lrc.Layout{Local: lrc.MDS, Nodes: 5, GroupData: 3, GroupParity: 2, Dimension: 3, ExposedNodes: 1, Watched: lrc.WatchAny}
)

// A world is a volume, and a model of what it may hold after a crash.
type world struct {
	*ledgertest.Rig
	t *testing.T

	mu      sync.Mutex
	current state
	// possible is the last acknowledged state and every one proposed since.
	possible []state
}

func worldOn(t *testing.T, nodes []*nodetest.Mem, seed uint64) *world {
	rig := &ledgertest.Rig{Nodes: nodes, Options: ledger.Options{Manual: true}, Rand: rand.New(rand.NewPCG(seed, 0))}
	return &world{Rig: rig, t: t, current: state{}, possible: []state{{}}}
}

func newWorld(t *testing.T, layout lrc.Layout, nodes []*nodetest.Mem, seed uint64) *world {
	t.Helper()
	return newWorldIn(t, format.Version, layout, nodes, seed)
}

func newWorldIn(t *testing.T, version int, layout lrc.Layout, nodes []*nodetest.Mem, seed uint64) *world {
	t.Helper()
	w := worldOn(t, nodes, seed)
	w.Format = version
	w.must("creating", w.TryCreate(layout))
	return w
}

func (w *world) must(what string, err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatalf("%s: %v", what, err)
	}
}

// fork returns a closed copy of the world as it is now, unsynced writes included.
func (w *world) fork(seed uint64) *world {
	w.mu.Lock()
	defer w.mu.Unlock()
	nodes := make([]*nodetest.Mem, len(w.Nodes))
	for i, n := range w.Nodes {
		nodes[i] = n.Clone()
	}
	copied := worldOn(w.t, nodes, seed)
	copied.current, copied.possible = w.current, slices.Clone(w.possible)
	return copied
}

// watch calls hook before each call to a node, for one call at a time.
func (w *world) watch(hook func(node int, op nodetest.Op) error) {
	var mu sync.Mutex
	for i, n := range w.Nodes {
		n.SetHook(func(op nodetest.Op) error {
			mu.Lock()
			defer mu.Unlock()
			return hook(i, op)
		})
	}
}

func (w *world) unwatch() {
	for _, n := range w.Nodes {
		n.SetHook(nil)
	}
}

func (w *world) setOffline(offline bool, nodes ...int) {
	for _, i := range nodes {
		w.Nodes[i].SetOffline(offline)
	}
	if w.Fleet != nil {
		w.Fleet.Probe(context.Background())
	}
}

// verify fails unless the open volume is in one of the possible states.
func (w *world) verify() error {
	got, err := readState(w.Ledger)
	if err != nil {
		return fmt.Errorf("reading: %w", err)
	}
	if !slices.ContainsFunc(w.possible, func(s state) bool { return maps.Equal(s, got) }) {
		return fmt.Errorf("the volume holds\n  %s\nwhich is none of the %d states from the last acknowledged one on:\n  %s",
			got, len(w.possible), w.possible[0])
	}
	w.current = got
	return nil
}

func (w *world) mount() error {
	if err := w.Open(); err != nil {
		return fmt.Errorf("opening: %w", err)
	}
	return w.verify()
}

// change proposes a state, which becomes current if do succeeds.
func (w *world) change(next state, do func() error) error {
	w.mu.Lock()
	w.possible = append(w.possible, next)
	w.mu.Unlock()
	err := do()
	if err == nil {
		w.mu.Lock()
		w.current = next
		w.mu.Unlock()
	}
	return err
}

// acknowledge rules out all but the current state, unless err is set.
func (w *world) acknowledge(err error) error {
	if err == nil {
		w.mu.Lock()
		w.possible = []state{w.current}
		w.mu.Unlock()
	}
	return err
}

func (w *world) update(next state, bytes int, fn func(*ledger.Tx) error) error {
	return w.change(next, func() error { return w.Ledger.Update(ledger.Need{Bytes: int64(bytes)}, fn) })
}

func (w *world) put(key string) error {
	value := strconv.FormatUint(w.Rand.Uint64(), 36)
	return w.update(w.current.with("k"+key, value), 0, func(tx *ledger.Tx) error {
		tx.Put("k"+key, []byte(value))
		return nil
	})
}

func (w *world) write(object uint64, off, size int) error {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], w.Rand.Uint64())
	// A period that divides no block shows misplaced bytes, and is quick to make.
	period := make([]byte, 1021)
	_, _ = rand.NewChaCha8(seed).Read(period) // it cannot fail
	return w.writeBytes(object, off, slices.Repeat(period, size/len(period)+1)[:size])
}

func (w *world) writeBytes(object uint64, off int, data []byte) error {
	next := w.current.written(object, off, data)
	return w.update(next, len(data), func(tx *ledger.Tx) error {
		tx.Put(objectKey(object), []byte(strconv.Itoa(len(next[objectKey(object)]))))
		_, err := tx.Write(object, int64(off), data)
		return err
	})
}

func (w *world) remove(object uint64) error {
	return w.update(w.current.with(objectKey(object), ""), 0, func(tx *ledger.Tx) error {
		tx.Delete(objectKey(object))
		_, err := tx.Punch(object, 0, ledger.MaxObjectSize)
		return err
	})
}

// commit changes a key first, since Sync does nothing on an unchanged volume.
func (w *world) commit() error {
	if err := w.put("commit"); err != nil {
		return err
	}
	return w.acknowledge(w.Ledger.Sync())
}

func (w *world) store(object uint64, off, size int) error {
	if err := w.write(object, off, size); err != nil {
		return err
	}
	return w.commit()
}

func (w *world) snapshot(name string) error {
	return w.acknowledge(w.change(w.current.withSnapshot(name), func() error { return w.Ledger.CreateSnapshot(name) }))
}

func (w *world) deleteSnapshot(name string) error {
	return w.acknowledge(w.change(w.current.withoutSnapshot(name), func() error { return w.Ledger.DeleteSnapshot(name) }))
}

func (w *world) compact() error { return w.acknowledge(w.Ledger.Compact(context.Background(), nil)) }

func (w *world) repairer() *repair.Repairer { return repair.New(w.Fleet, w.Store, repair.Options{}) }

func (w *world) repair() error {
	_, err := w.repairer().Repair(context.Background())
	return err
}

// unmount closes cleanly. That acknowledges only what this mount changed.
func (w *world) unmount() error {
	err := w.Ledger.Close()
	w.Ledger = nil
	w.Kill()
	return err
}

// begin starts a generation of the newest format on the given nodes, as reshape,
// refresh and upgrade do.
func (w *world) begin(layout lrc.Layout, nodes []*nodetest.Mem) error {
	var locations []string
	for _, n := range nodes {
		locations = append(locations, n.Location())
	}
	ids, err := w.Fleet.Enlist(locations)
	if err != nil {
		return err
	}
	return w.Store.BeginWith(layout, ids, format.FeaturesOf(format.Version, true))
}

// migrate takes a change of generation to its end, if one is under way.
func (w *world) migrate() error {
	if w.Fleet.Segments()[0].ID.Epoch >= w.Fleet.Newest().Epoch {
		return nil
	}
	if err := w.acknowledge(w.Ledger.Migrate(context.Background(), nil)); err != nil {
		return err
	}
	if err := w.repair(); err != nil {
		return err
	}
	if err := w.Store.Retire(); err != nil {
		return err
	}
	if err := w.Fleet.Dismiss(); err != nil {
		return err
	}
	_, _, err := w.Fleet.Sweep(false)
	return err
}

// heal requires that a repair leaves nothing for a scrub to find.
func (w *world) heal() error {
	if err := w.repair(); err != nil {
		return fmt.Errorf("repairing: %w", err)
	}
	if gaps := w.Fleet.Gaps(); len(gaps) > 0 {
		return fmt.Errorf("after a repair, only nodes %s hold %s", gaps[0].Sound, gaps[0].ID)
	}
	found, err := w.repairer().Scrub(context.Background())
	if err == nil && (found.DamagedBlocks > 0 || len(found.Unsolved) > 0) {
		err = fmt.Errorf("after a repair, a scrub finds %+v", found)
	}
	return err
}

// scrub mends what a repair cannot see: a node that was away may come back with
// a torn write of the full length.
func (w *world) scrub() error {
	_, err := w.repairer().Scrub(context.Background())
	return err
}
