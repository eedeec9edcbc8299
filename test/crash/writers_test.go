package crash

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/stripe"
)

// rival opens the same nodes again, as another host can where locks fail.
func (w *world) rival() *world {
	w.t.Helper()
	second := worldOn(w.t, w.Nodes, w.Rand.Uint64())
	second.possible = slices.Clone(w.possible)
	w.t.Cleanup(second.Kill)
	w.must("mounting a second time", second.mount())
	return second
}

func (w *world) mustBeFenced() {
	w.t.Helper()
	if err := w.store(7, 0, 100); !errors.Is(err, fleet.ErrFenced) {
		w.t.Fatalf("a commit gives %v", err)
	}
}

func TestFirstWriterStopsOnceASecondHasBegun(t *testing.T) {
	for name, meanwhile := range map[string]func(first *world){
		"unawares":          func(*world) {},
		"in a new segment":  func(first *world) { first.Store.Seal() },
		"after a probe":     func(first *world) { first.Fleet.Probe(context.Background()) },
		"at a new epoch":    func(first *world) { _ = first.Store.Begin(five, first.Fleet.Newest().Members) },
		"after a scrub":     func(first *world) { _ = first.scrub() },
		"after its unmount": func(first *world) { first.Store.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			first := staged(t, five)
			second := first.rival()
			second.must("the second writer's commit", second.store(2, 0, 100))
			meanwhile(first)
			first.mustBeFenced()
			first.Kill()
			second.must("its next commit", second.store(3, 0, 100))
			second.PowerCut()
			second.must("mounting", second.mount())
		})
	}
}

func TestSecondWriterStopsIfTheFirstHasGoneOn(t *testing.T) {
	for _, sealed := range []bool{false, true} {
		t.Run(fmt.Sprint("in a new segment ", sealed), func(t *testing.T) {
			first := staged(t, five)
			second := first.rival()
			if sealed {
				first.Store.Seal()
			}
			first.must("the first writer's commit", first.store(2, 0, 100))
			second.mustBeFenced()
			second.Kill()
			first.PowerCut()
			first.must("mounting", first.mount())
		})
	}
}

// The first writer compacts before each read of the second one's mount in turn. What it
// deletes must not pass for a loss, which the user would be told to accept.
func TestMountBesideAWriterOffersNoRollback(t *testing.T) {
	t.Parallel()
	fenced := 0
	for n, more := int64(1), true; more; n++ {
		first := newWorld(t, three, ledgertest.Nodes(0, 3), uint64(n))
		for range 3 {
			first.must("a commit", first.store(1, 0, 9000))
			first.Store.Seal()
		}
		f := first.NewFleet()
		store, err := stripe.Open(f, stripe.Options{AcceptRollback: true})
		first.must("opening the keys", err)
		var reads atomic.Int64
		var once sync.Once
		var compactErr error
		for _, node := range first.Nodes {
			node.SetHook(func(op nodetest.Op) error {
				if op.Kind == nodetest.OpRead && reads.Add(1) == n {
					once.Do(func() { compactErr = errors.Join(first.store(1, 0, 9000), first.compact()) })
				}
				return nil
			})
		}
		second, err := ledger.Open(f, store, ledger.Options{ReadOnly: true, RollBack: func(l ledger.Loss) error { return l.Cause }})
		once.Do(func() { more = false })
		first.must("the compaction", compactErr)
		switch {
		case err == nil:
			second.Abandon()
		case errors.Is(err, fleet.ErrFenced):
			fenced++
		default:
			t.Errorf("at read %d: %v", n, err)
		}
		first.Kill()
		first.must("closing", f.Close())
	}
	if fenced == 0 {
		t.Error("the compaction never got in the way")
	}
}

// A mount that has lost the race must not come up, and show files whose bytes have gone.
func TestMountBesideAWriterTakesOverOrGivesUp(t *testing.T) {
	t.Parallel()
	for n, more := int64(1), true; more; n++ {
		first := newWorld(t, three, ledgertest.Nodes(0, 3), uint64(n))
		first.must("a commit", first.store(1, 0, 9000))
		f := first.NewFleet()
		store, err := stripe.Open(f, stripe.Options{})
		first.must("opening the keys", err)
		var reads atomic.Int64
		for _, node := range first.Nodes {
			node.SetHook(func(op nodetest.Op) error {
				if op.Kind == nodetest.OpRead && reads.Add(1) == n {
					_ = first.store(1, 0, 9000) // either writer may lose
				}
				return nil
			})
		}
		second, err := ledger.Open(f, store, ledger.Options{})
		more = reads.Swap(n) >= n
		if err == nil {
			err = f.Writable()
			second.Abandon()
		} else if errors.Is(err, fleet.ErrFenced) {
			err = nil
		}
		if err != nil {
			t.Errorf("at read %d: %v", n, err)
		}
		first.Kill()
		first.must("closing", f.Close())
	}
}

func TestWritersThatShareOneNodeSeeEachOther(t *testing.T) {
	first := staged(t, five)
	first.setOffline(true, 0, 1)
	for i, n := range first.Nodes { // the first writer is not told
		n.SetOffline(i > 2)
	}
	second := first.rival()
	second.must("a commit on 0-2", second.store(2, 0, 100))
	for i, n := range first.Nodes {
		n.SetOffline(i < 2)
	}
	first.mustBeFenced()
}

func TestWriterThatSleptThroughARefreshChangesNothing(t *testing.T) {
	first := staged(t, five)
	second := first.rival()
	second.must("a refresh", errors.Join(second.Store.Begin(five, second.Fleet.Newest().Members), second.Ledger.Migrate(t.Context(), nil)))
	second.must("its end", errors.Join(second.Store.Retire(), second.unmount()))
	before := first.files()
	_ = first.repair() // it takes the new identities for forged ones
	first.mustBeFenced()
	first.mustHold(before)
}

// The second writer records its epoch before each call of the first one's commit in turn.
func TestTwoWritersNeverBothAcknowledge(t *testing.T) {
	t.Parallel()
	for n, more := 0, true; more; n++ {
		first := newWorld(t, three, ledgertest.Nodes(0, 3), uint64(n))
		first.must("a commit", first.commit())
		second := first.rival()
		var calls atomic.Int64
		var secondErr error
		for _, node := range first.Nodes {
			node.SetHook(func(nodetest.Op) error {
				if calls.Add(1) == int64(n+1) {
					secondErr = second.store(3, 0, 100)
				}
				return nil
			})
		}
		firstErr := first.store(2, 0, 100)
		first.unwatch()
		first.Kill()
		second.Kill()
		more = calls.Load() > int64(n)
		winner := first
		if more && secondErr == nil {
			winner = second
		}
		if winner == second && firstErr == nil {
			t.Fatalf("at call %d both were acknowledged", n)
		}
		winner.must(fmt.Sprint("mounting after a race at call ", n), winner.mount())
		winner.Kill()
	}
}
