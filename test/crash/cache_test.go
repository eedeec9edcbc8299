package crash

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

// failSync has one sync of a segment fail on a node, which goes on showing the bytes.
func (w *world) failSync(i int, kind format.Kind) {
	var struck atomic.Bool
	failing(w.Nodes[i], syscall.EIO, func(op nodetest.Op) bool {
		id, _ := format.ParseSegmentName(op.Name)
		return op.Kind == nodetest.OpSync && id.Kind == kind && !struck.Swap(true)
	})
}

// Once the volume says that it is whole, each node's disk must really carry its share.
func TestBytesOfAFailedSyncCountForNothing(t *testing.T) {
	for _, kind := range []format.Kind{format.KindJournal, format.KindData, format.KindCheckpoint} {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(kind, ", new process ", restart), func(t *testing.T) {
				w := staged(t, three)
				w.must("bulk data", w.store(3, 0, bulk))
				w.failSync(1, kind)
				w.must("the write", w.store(2, 0, bulk))
				if kind == format.KindCheckpoint {
					w.must("the checkpoint", w.compact())
				}
				w.unwatch()
				if restart { // which forgets what it suspected, while the cache stays
					w.Kill()
					w.must("mounting", w.mount())
				}
				w.must("repairing", w.repair())
				w.mustShow(1, fleet.OK, "")
				w.PowerCut()
				w.Nodes[0].Wipe()
				w.must("mounting on nodes 1 and 2", w.mount())
			})
		}
	}
}

func TestScrubReadsTheDisk(t *testing.T) {
	w := staged(t, three)
	w.must("bulk data", errors.Join(w.store(2, 0, bulk), w.unmount()))
	// The same bytes once more, which reach the cache and not the disk.
	name, n := w.newest(1, format.KindData), w.Nodes[1]
	content := n.Files()[name]
	n.Delete(name)
	file, err := n.Create(name)
	w.must("making the file", err)
	w.must("writing it", file.Write(content))
	w.failSync(1, format.KindData)
	if file.Sync() == nil {
		t.Fatal("the sync did not fail")
	}
	w.must("mounting", w.mount())
	found, err := w.repairer().Scrub(t.Context())
	if err != nil || found.DamagedBlocks == 0 || found.RepairedBlocks != found.DamagedBlocks {
		t.Fatalf("the scrub gives %+v, %v", found, err)
	}
}

func TestNodeThatFellBehindHasItsLastWritesChecked(t *testing.T) {
	w := staged(t, five)
	w.Kill()
	torn := w.newest(0, format.KindJournal)
	content := w.Nodes[0].Files()[torn]
	clear(content[len(content)-100:])
	w.Nodes[0].SetFile(torn, content)
	w.setOffline(true, 0)
	w.must("mounting", w.mount())
	w.must("committing", w.commit())
	w.setOffline(false, 0)
	w.must("repairing", w.repair())
	if !slices.ContainsFunc(w.Fleet.Unchecked(), func(id format.SegmentID) bool { return id.String() == torn }) {
		t.Errorf("only %v will be checked, and not %s", w.Fleet.Unchecked(), torn)
	}
}

func TestCommitIsNotCompletedByAFileThatIsOnlyPartlyMended(t *testing.T) {
	w := staged(t, three)
	w.Kill()
	name := w.newest(0, format.KindJournal)
	content := w.Nodes[0].Files()[name]
	clear(content[bytes.LastIndex(content, []byte(format.FrameMagic)):]) // a header can be mended from any node
	w.Nodes[0].SetFile(name, content)
	w.must("mounting", w.mount())
	w.setOffline(true, 1)
	if err := w.commit(); !errors.Is(err, fleet.ErrNoQuorum) {
		t.Fatalf("a commit on top of one that nodes 0 and 2 cannot decode gives %v", err)
	}
}
