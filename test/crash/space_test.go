package crash

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

const diskSize = 6 << 20

// filled returns a volume on disks of one size, with objects 1 to n in it.
func filled(t *testing.T, n uint64) *world {
	t.Helper()
	t.Parallel()
	nodes := ledgertest.Nodes(0, 5)
	for _, node := range nodes {
		node.SetCapacity(diskSize)
	}
	w := newWorld(t, five, nodes, 1)
	t.Cleanup(w.Kill)
	for object := range n {
		w.must("filling", w.store(1+object, 0, bulk))
	}
	return w
}

func stored(n *nodetest.Mem) (bytes int64) {
	for _, content := range n.Files() {
		bytes += int64(len(content))
	}
	return bytes
}

// free removes an object as unlink does, and commits.
func (w *world) free(object uint64) error {
	err := w.change(w.current.with(objectKey(object), ""), func() error {
		return w.Ledger.Update(ledger.Need{Frees: true}, func(tx *ledger.Tx) error {
			tx.Delete(objectKey(object))
			_, err := tx.Punch(object, 0, ledger.MaxObjectSize)
			return err
		})
	})
	return w.acknowledge(errors.Join(err, w.Ledger.Sync()))
}

// getOut removes most objects, and requires that the volume then heals and takes data.
func (w *world) getOut(objects uint64) {
	w.t.Helper()
	for object := range objects {
		w.must("a removal", w.free(1+object))
	}
	w.must("compacting", w.compact())
	w.must("healing", w.heal())
	w.Fleet.Probe(context.Background())
	w.must("a write", w.store(99, 0, 100))
	w.must("healing again", w.heal())
	w.PowerCut()
	w.must("mounting", w.mount())
}

func TestRemovalsCommitWhateverFillsANode(t *testing.T) {
	for _, left := range []int64{0, 100, 20 << 10} {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(left, " bytes left, new process ", restart), func(t *testing.T) {
				w := filled(t, 16)
				w.Nodes[2].SetCapacity(stored(w.Nodes[2]) + left)
				if restart {
					w.Kill()
					w.must("mounting", w.mount())
				}
				w.Fleet.Probe(t.Context())
				w.mustShow(2, fleet.Full, "free some")
				if err := w.write(99, 0, 100); !errors.Is(err, syscall.ENOSPC) {
					t.Fatalf("a write gives %v", err)
				}
				w.getOut(12)
			})
		}
	}
}

// No probe is made here, so the write itself has to find the room.
func TestFirstWriteFindsTheRoomThatWasMade(t *testing.T) {
	const tiny = 50 // an object whose removal makes no room
	for name, meanwhile := range map[string]func(w *world){
		"nothing":   func(*world) {},
		"a removal": func(w *world) { w.must("removing", w.free(tiny)) },
		// The node notices that too, if it was a file in its own directory that filled it.
		"a file vanishes": func(w *world) {
			w.Nodes[2].SetHook(func(nodetest.Op) error { return node.ErrVanishing })
			w.must("committing without the node", w.free(tiny))
			w.unwatch()
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := filled(t, 4)
			w.must("the tiny object", errors.Join(w.store(tiny, 0, 1), w.compact()))
			w.Nodes[2].SetCapacity(stored(w.Nodes[2]))
			w.Fleet.Probe(t.Context())
			meanwhile(w)
			w.Nodes[2].SetCapacity(diskSize)
			w.must("a write", w.store(99, 0, 100))
		})
	}
}

func TestRepairKeepsTheReserve(t *testing.T) {
	w := filled(t, 16)
	w.Kill()
	w.Nodes[2].SetCapacity(stored(w.Nodes[2]) * 2 / 3)
	w.Nodes[2].Empty()
	w.must("mounting", w.mount())
	for name, fill := range map[string]func() error{"repair": w.repair, "scrub": w.scrub} {
		if err := fill(); !errors.Is(err, fleet.ErrNoRoom) {
			t.Fatalf("the %s gives %v", name, err)
		}
	}
	w.mustShow(2, fleet.Rebuilding, "no room")
	before := stored(w.Nodes[2])
	w.must("a removal", w.free(16))
	if stored(w.Nodes[2]) <= before {
		t.Error("the removal had to leave node 2 out")
	}
	w.getOut(12)
}

func TestDiskThatIsTooSmallIsRefusedBeforehand(t *testing.T) {
	w := filled(t, 16)
	w.Nodes[2].SetCapacity(stored(w.Nodes[2]) * 2 / 3)
	w.Nodes[2].Empty()
	w.Nodes[2].SetFilesystem(2)
	_, err := w.repairer().RepairNode(t.Context(), 2)
	if err == nil || !strings.Contains(err.Error(), "too small") || stored(w.Nodes[2]) != 0 {
		t.Fatalf("the repair wrote %d bytes, and gives %v", stored(w.Nodes[2]), err)
	}
	w.mustShow(2, fleet.Offline, "too small")
	w.must("a write", w.store(99, 0, 100))
}

func TestDiskOfTheSameSizeTakesAFullVolume(t *testing.T) {
	w := filled(t, 0)
	for object := uint64(1); w.store(object, 0, 50<<10) == nil; object++ {
	}
	w.Nodes[2].Empty()
	_, err := w.repairer().RepairNode(t.Context(), 2)
	w.must("rebuilding", err)
	w.mustShow(2, fleet.OK, "")
}

func TestDeadSegmentsMakeWayForCatchingUp(t *testing.T) {
	w := filled(t, 24)
	w.setOffline(true, 2)
	for object := range uint64(24) {
		w.must("replacing a file", errors.Join(w.free(1+object), w.compact(), w.store(100+object, 0, bulk)))
	}
	w.setOffline(false, 2)
	if !w.Fleet.Cramped() {
		t.Fatal("node 2 has room for both its dead segments and the live ones")
	}
	w.must("healing", w.heal())
}

func TestSpaceDoesNotGrowWhileADiskIsAway(t *testing.T) {
	w := filled(t, 0)
	w.Kill()
	w.Nodes[2].SetCapacity(diskSize / 2)
	w.must("mounting", w.mount())
	w.must("a file", w.store(1, 0, bulk))
	w.Fleet.Probe(t.Context())
	present := w.Ledger.Space()
	check := func(when string) {
		if got := w.Ledger.Space(); got.Total != present.Total || got.Free > present.Free || got.Free < present.Free*9/10 {
			t.Errorf("%s the space is %+v, and with it %+v", when, got, present)
		}
	}
	w.setOffline(true, 2)
	check("without the small disk")
	w.must("a remount", remount(w))
	check("after a remount without it")

	for object := uint64(2); w.store(object, 0, 50<<10) == nil; object++ {
	}
	w.setOffline(false, 2)
	w.must("catching up with all that was admitted", w.heal())
}

func TestNodesThatTakeNoWritesAreStillRead(t *testing.T) {
	w := staged(t, three)
	for _, n := range w.Nodes {
		failing(n, syscall.EROFS, func(op nodetest.Op) bool { return op.Kind.Mutates() || op.Kind == nodetest.OpCheckWrite })
	}
	if w.commit() == nil {
		t.Fatal("the commit was acknowledged")
	}
	w.mustShow(0, fleet.Offline, "read-only file system")
	w.must("reading", w.verify())
	w.unwatch()
	w.Fleet.Probe(t.Context())
	w.must("the next commit", w.commit())
}
