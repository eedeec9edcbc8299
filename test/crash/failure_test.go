package crash

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

// A fault starts at one I/O, and lasts at most to the end of that step.
type fault struct {
	name    string
	err     syscall.Errno
	spreads bool // every later call fails too, on every node
}

var faults = []fault{{"one I/O error", syscall.EIO, false}, {"a full node", syscall.ENOSPC, false}, {"all nodes failing", syscall.EIO, true}}

func TestEachIOFailsInTurn(t *testing.T) {
	for _, wl := range workloads {
		t.Run(wl.name, func(t *testing.T) {
			t.Parallel()
			var tried, reported int
			for n, more := 0, true; more; n++ {
				for i, f := range faults {
					if !tries(n, wl.faultEvery) || !*exhaustive && tried%len(faults) != i {
						continue
					}
					trial := &trial{world: wl.start(t, *firstSeed+uint64(n)), fault: f, left: n}
					err := trial.run(wl.steps)
					trial.Kill()
					if err != nil {
						t.Fatalf("%s, from %s on: %v", f.name, trial.struck, err)
					}
					more = trial.struck != ""
					if more {
						tried++
					}
					if trial.reported {
						reported++
					}
					if !*exhaustive {
						break
					}
				}
			}
			t.Logf("%d faults, of which %d reached the caller", tried, reported)
			if reported == 0 {
				t.Error("no fault reached the caller")
			}
		})
	}
}

// A trial runs a workload up to the step in which its fault strikes.
type trial struct {
	*world
	fault    fault
	left     int    // calls before it strikes
	struck   string // the first call that failed
	onData   bool   // that call was writing a segment
	reported bool
}

func (tr *trial) hook(node int, op nodetest.Op) error {
	if op.Kind == nodetest.OpProbe || tr.fault.err == syscall.ENOSPC && !op.Kind.Mutates() {
		return nil
	}
	tr.left--
	if tr.left == -1 {
		tr.struck = fmt.Sprintf("node %d's %s of %q", node, op.Kind, op.Name)
		_, segment := format.ParseSegmentName(op.Name)
		tr.onData = segment && op.Kind.Mutates() && op.Kind != nodetest.OpRemove
	}
	if tr.left == -1 || tr.left < 0 && tr.fault.spreads {
		return tr.fault.err
	}
	return nil
}

func (tr *trial) run(steps []step) error {
	for _, s := range steps {
		tr.watch(tr.hook)
		err := s.run(tr.world)
		tr.unwatch()
		if tr.struck != "" {
			tr.struck, tr.reported = tr.struck+" in "+s.name, err != nil
			return tr.judge(err)
		}
		if err != nil {
			return fmt.Errorf("%s failed for no reason: %w", s.name, err)
		}
	}
	return nil
}

func (tr *trial) judge(outcome error) error {
	// What was acknowledged in spite of the fault must outlive a cut, and what
	// was not must not do harm.
	cut := moment{tr.world, ""}.cut(tr.Rand.Uint64())
	defer cut.Kill()
	if err := cut.mount(); err != nil {
		return errors.Join(outcome, fmt.Errorf("after a power cut: %w", err))
	}
	if tr.fault.err == syscall.ENOSPC && tr.onData {
		if outcome == nil && len(tr.Fleet.Gaps()) > 0 {
			return errors.New("a full node was left out")
		}
		if outcome != nil && !errors.Is(outcome, syscall.ENOSPC) {
			return fmt.Errorf("the error does not say that a node is full: %w", outcome)
		}
	}

	// Once the fault is over, the same process carries on and loses nothing.
	if tr.Ledger == nil {
		if err := tr.mount(); err != nil {
			return err
		}
	}
	tr.Fleet.Probe(context.Background())
	for _, s := range []step{{"commit", (*world).commit}, {"migration", (*world).migrate}, {"repair", (*world).heal}} {
		if err := s.run(tr.world); err != nil {
			return fmt.Errorf("the next %s: %w", s.name, err)
		}
	}
	tr.PowerCut()
	return tr.mount()
}
