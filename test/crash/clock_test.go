package crash

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

// A crash leaves an epoch on node 0 alone, under a clock that is a year ahead. The
// clock is put right, and a generation begins without that node.
func TestEpochFromAWrongClockHidesNoGeneration(t *testing.T) {
	t.Parallel()
	var w *world
	synctest.Test(t, func(t *testing.T) {
		w = newWorld(t, three, ledgertest.Nodes(0, 3), 1)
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
		w.must("a refresh", errors.Join(w.Store.Begin(three, w.Fleet.Newest().Members), w.commit()))
		w.Kill()
		w.setOffline(false, 0)
		w.must("mounting with all", w.mount())
		w.must("going on", errors.Join(w.commit(), w.migrate(), w.heal(), remount(w)))
	})
}
