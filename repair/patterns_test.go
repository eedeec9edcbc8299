package repair_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

// losses returns every set of n nodes out of ten.
func losses(n int) (sets []lrc.Set) {
	for set := range lrc.All(10) + 1 {
		if set.Len() == n {
			sets = append(sets, set)
		}
	}
	return sets
}

func TestEveryPatternOfLoss(t *testing.T) {
	t.Parallel()
	for _, want := range []struct{ format, lost, rebuilt, refused int }{{2, 3, 120, 0}, {2, 4, 200, 10}, {1, 4, 200, 10}} {
		t.Run(fmt.Sprint(want.lost, " nodes in format ", want.format), func(t *testing.T) {
			t.Parallel()
			original := newVolume(t, stripe.Options{Format: want.format})
			original.write(1)
			original.close()
			whole := original.shares()
			var rebuilt, refused int
			for _, set := range losses(want.lost) {
				v := &volume{t: t, catalog: original.catalog}
				for _, n := range original.nodes {
					v.nodes = append(v.nodes, n.Clone())
				}
				v.wipe(set.Nodes()...)
				if v.open() != nil {
					expectRefusal(t, v, set)
					refused++
					continue
				}
				v.repair()
				v.expectShares(whole)
				v.expectHealth()
				rebuilt++
			}
			if rebuilt != want.rebuilt || refused != want.refused {
				t.Errorf("%d patterns were rebuilt and %d refused, want %+v", rebuilt, refused, want)
			}
		})
	}
}

func expectRefusal(t *testing.T, v *volume, lost lrc.Set) {
	t.Helper()
	calls := record(v.nodes...)
	for _, id := range lost.Nodes() {
		if _, err := v.RepairNode(t.Context(), format.NodeID(id)); err == nil {
			t.Fatalf("without %s, node %d was rebuilt", lost, id)
		}
	}
	expectList[nodetest.Op](t, "changes without "+lost.String(), calls.changes())
}

// Empty nodes would make a quorum, whose writes no later mount could read.
func TestOpenVolumeLeavesAFatalLossAlone(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		v.write(1)
		saved := v.nodes[0].Clone()
		whole := v.shares()
		calls := record(v.nodes...)
		v.startDaemon()
		v.wipe(0, 1, 2, 3)
		time.Sleep(time.Minute)
		v.repair()
		expectRefusal(t, v, lrc.All(4))
		expectList[nodetest.Op](t, "changes", calls.changes())
		v.expectState(0, fleet.Missing, "too few nodes are left")
		if v.fleet.Writable() == nil {
			t.Fatal("the volume takes writes")
		}

		v.nodes[0].Restore(saved)
		time.Sleep(time.Minute)
		v.expectHealth()
		v.expectShares(whole)
	})
}
