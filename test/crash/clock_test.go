package crash

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
)

func TestEpochFromAWrongClockHidesNoGeneration(t *testing.T) {
	t.Parallel()
	zigzag := lrc.Layout{Local: lrc.Zigzag, Nodes: 5, GroupData: 3, GroupParity: 2, Dimension: 3, ExposedNodes: 1, Watched: lrc.WatchAny}
	for name, layout := range map[string]lrc.Layout{"three nodes": three, "five nodes": five} {
		t.Run("a refresh of "+name, func(t *testing.T) { beginBesideAStrayEpoch(t, format.Version, layout, layout) })
		t.Run("an upgrade of "+name, func(t *testing.T) { beginBesideAStrayEpoch(t, 1, layout, layout) })
	}
	t.Run("a reshape", func(t *testing.T) { beginBesideAStrayEpoch(t, format.Version, five, zigzag) })
}

// A crash leaves an epoch on node 0 alone, under a clock that is a year ahead. The
// clock is put right, and a generation begins without that node.
func beginBesideAStrayEpoch(t *testing.T, version int, from, to lrc.Layout) {
	var w *world
	synctest.Test(t, func(t *testing.T) {
		w = newWorldIn(t, version, from, ledgertest.Nodes(0, from.Nodes), 1)
		w.must("a remount", remount(w))
		time.Sleep(365 * 24 * time.Hour)
		w.watch(func(i int, op nodetest.Op) error {
			if i > 0 && op.Kind == nodetest.OpPut && op.Name == format.IdentityName {
				return errStopped
			}
			return nil
		})
		if w.commit() == nil {
			t.Fatal("an epoch began on one node")
		}
		w.Kill()
		w.unwatch()
	})
	synctest.Test(t, func(t *testing.T) { // whose clock starts where the first one's did
		w.t = t
		defer w.Kill()
		w.setOffline(true, 0)
		w.must("mounting without node 0", w.mount())
		w.must("beginning", w.Store.BeginWith(to, w.Fleet.Newest().Members, format.FeaturesOf(format.Version, true)))
		w.must("a commit", w.commit())
		w.Kill()
		w.setOffline(false, 0)
		w.must("mounting with all", w.mount())
		w.must("going on", errors.Join(w.commit(), w.migrate(), w.heal(), remount(w)))
	})
}
