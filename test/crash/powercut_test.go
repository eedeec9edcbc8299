package crash

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

// A moment is a copy of a world just before one I/O.
type moment struct {
	*world
	when string
}

// record runs the steps, and returns the moment before each call that changes a
// node, and the one after the last.
func record(w *world, steps []step) (moments []moment, err error) {
	for _, s := range steps {
		w.watch(func(node int, op nodetest.Op) error {
			if op.Kind.Mutates() {
				when := fmt.Sprintf("in %s, before node %d's %s of %q", s.name, node, op.Kind, op.Name)
				moments = append(moments, moment{w.fork(0), when})
			}
			if rand.IntN(2) == 0 {
				runtime.Gosched() // or the nodes would take their turns one by one
			}
			return nil
		})
		err = s.run(w)
		w.unwatch()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return append(moments, moment{w.fork(0), "at the end"}), nil
}

func (m moment) cut(seed uint64) *world {
	w := m.fork(seed)
	w.PowerCut()
	return w
}

func TestPowerCutAtEveryIO(t *testing.T) {
	for _, wl := range workloads {
		t.Run(wl.name, func(t *testing.T) {
			t.Parallel()
			w := wl.start(t, *firstSeed)
			defer w.Kill()
			moments, err := record(w, wl.steps)
			w.must("the workload", err)
			var first, second atomic.Int64
			trials, failed := errgroup.WithContext(t.Context())
			trials.SetLimit(runtime.GOMAXPROCS(0)) // or the longest workload would end alone on one core
			for n, m := range moments {
				if !tries(n, wl.cutEvery) || failed.Err() != nil {
					continue
				}
				trials.Go(func() error {
					cuts, err := survive(m, wl.tolerance, *firstSeed<<32+uint64(n))
					if err != nil {
						return fmt.Errorf("a cut %s: %w", m.when, err)
					}
					first.Add(1)
					second.Add(int64(cuts))
					return nil
				})
			}
			w.must("surviving", trials.Wait())
			t.Logf("%d cuts among %d moments, and %d more during recovery", first.Load(), len(moments), second.Load())
		})
	}
}

// survive cuts the power at a moment, loses nodes, recovers, and cuts the power
// again during that. It returns the number of second cuts.
func survive(m moment, tolerance int, seed uint64) (cuts int, err error) {
	whole := m.cut(seed)
	defer whole.Kill()
	if err := whole.mount(); err != nil {
		return 0, err
	}

	w := m.cut(^seed)
	defer w.Kill()
	lost, deleted := w.Rand.Perm(len(w.Nodes))[:w.Rand.IntN(tolerance+1)], w.Rand.IntN(2) == 0
	recovery := []step{{"the mount", (*world).mount}, {"the first commit", (*world).commit}}
	for _, i := range lost {
		w.Nodes[i].SetOffline(!deleted)
		if deleted {
			w.Nodes[i].Wipe()
		}
	}
	if deleted || len(lost) == 0 {
		recovery = append(recovery, step{"the repair", (*world).heal}, step{"the migration", (*world).migrate})
	}
	again, err := record(w, recovery)
	if err != nil {
		return 0, fmt.Errorf("without nodes %v (deleted: %t): %w", lost, deleted, err)
	}
	if !*exhaustive {
		again = again[w.Rand.IntN(len(again)):][:1]
	}
	for n, m := range again {
		if err := surviveAgain(m.cut(seed+uint64(n)), lost); err != nil {
			return 0, fmt.Errorf("without nodes %v (deleted: %t), and a second cut %s: %w", lost, deleted, m.when, err)
		}
	}
	return len(again), nil
}

func surviveAgain(w *world, lost []int) error {
	defer w.Kill()
	if w.Rand.IntN(2) == 0 {
		w.setOffline(false, lost...)
	}
	if err := w.mount(); err != nil {
		return err
	}
	return w.commit()
}
