package crash

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/stripe"
)

// large returns a closed world whose nodes count as having too many files to list at once.
func large(t *testing.T, version int) *world {
	t.Parallel()
	w := worldOn(t, ledgertest.Nodes(0, three.Nodes), 1)
	w.Format, w.Options.IndexDir = version, t.TempDir()
	t.Cleanup(w.Kill)
	w.must("creating", errors.Join(w.TryCreate(three), w.store(1, 0, bulk), w.compact(), w.store(2, 0, bulk), w.unmount()))
	w.FewFiles = 2
	return w
}

// stallListings holds up every listing of all files until release. It counts the listings of a part.
func (w *world) stallListings() (release func(), partial *atomic.Int32) {
	gate, partial := make(chan struct{}), new(atomic.Int32)
	for _, n := range w.Nodes {
		n.SetHook(func(op nodetest.Op) error {
			switch {
			case isList(op) && op.Name == "":
				<-gate
			case isList(op) && op.Name != "few":
				partial.Add(1)
			}
			return nil
		})
	}
	release = sync.OnceFunc(func() { close(gate) })
	w.t.Cleanup(release)
	return release, partial
}

func TestLargeVolumeThatWasClosedHereOpensWithNoListing(t *testing.T) {
	w := large(t, format.Version)
	_, partial := w.stallListings()
	w.must("mounting", w.mount())
	if n := w.Fleet.Report().Nodes[0]; partial.Load() > 0 || !n.Unlisted || n.State != fleet.OK {
		t.Fatalf("after %d listings, node 0 is %+v", partial.Load(), n)
	}
	w.must("writing", w.store(3, 0, bulk))
}

func TestLargeVolumeListsOnlyItsNewestFiles(t *testing.T) {
	for name, before := range map[string]func(w *world){
		"after a crash": func(w *world) {
			w.must("writing", errors.Join(w.mount(), w.store(3, 0, 100)))
			w.PowerCut()
		},
		"with no index": func(w *world) { w.Options.IndexDir = w.t.TempDir() },
		"after another host": func(w *world) {
			dir := w.Options.IndexDir
			w.Options.IndexDir = ""
			w.must("writing", errors.Join(w.mount(), w.store(3, 0, 100)))
			w.Kill()
			w.Options.IndexDir = dir
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := large(t, format.Version)
			before(w)
			w.stallListings()
			w.must("mounting and writing", errors.Join(w.mount(), w.commit()))
		})
	}
}

func TestNothingIsDeletedOrVouchedForBeforeTheListing(t *testing.T) {
	w := large(t, 1) // whose spare keys only a listing finds
	lost := w.newest(0, format.KindData)
	id, _ := format.ParseSegmentName(lost)
	id.Seq += 100
	dead := id.String()
	w.Nodes[1].SetFile(dead, []byte("dead"))
	w.Nodes[0].Delete(lost)
	keys := func() []string {
		return slices.DeleteFunc(slices.Sorted(maps.Keys(w.Nodes[2].Files())), func(name string) bool { return !strings.HasSuffix(name, ".keys") })
	}
	before := keys()
	release, _ := w.stallListings()
	w.must("mounting", errors.Join(w.mount(), w.commit()))
	if freed, _, err := w.Fleet.Sweep(true); freed != 0 || err != nil {
		t.Fatalf("a sweep freed %d bytes: %v", freed, err)
	}
	release()
	w.must("listing", w.Ledger.AwaitHistory(t.Context()))
	w.mustShow(0, fleet.Rebuilding, "lacks")
	w.must("repairing", w.heal())
	_, _, err := w.Fleet.Sweep(false)
	w.must("sweeping", err)
	if w.Nodes[1].Files()[dead] != nil || !slices.Equal(keys(), before) {
		t.Errorf("the dead segment stays, or the keys went from %q to %q", before, keys())
	}
}

func TestForkThatAListingShowsLateStopsTheWriter(t *testing.T) {
	a := large(t, format.Version)
	b := a.fork(2)
	defer b.Kill()
	b.must("the copy", errors.Join(b.mount(), b.store(3, 0, 100), b.unmount()))
	a.must("the original", errors.Join(a.mount(), a.store(4, 0, 100), a.unmount()))
	a.merge(b)
	before := a.Nodes[0].Files()
	release, _ := a.stallListings()
	a.must("mounting", errors.Join(a.mount(), a.commit()))
	release()
	if _, fork := errors.AsType[*ledger.ForkError](a.Ledger.AwaitHistory(t.Context())); !fork {
		t.Fatal("the other history goes unnoticed")
	}
	if err := a.put("late"); !errors.Is(err, syscall.EROFS) {
		t.Errorf("an update gives %v", err)
	}
	_, _, err := a.Fleet.Sweep(true)
	a.must("sweeping", err)
	for name := range before {
		if a.Nodes[0].Files()[name] == nil {
			t.Errorf("%s has been deleted", name)
		}
	}
	a.Kill()
	if _, fork := errors.AsType[*ledger.ForkError](a.Open()); !fork {
		t.Error("the next mount has forgotten the fork")
	}
	a.FewFiles = 0
	a.mustFindFork()
}

func TestNodeThatMissedAnEpochIsNotPresumedWhole(t *testing.T) {
	w := large(t, format.Version)
	w.setOffline(true, 0)
	w.must("writing", errors.Join(w.mount(), w.store(3, 0, bulk), w.unmount()))
	w.setOffline(false, 0)
	w.stallListings()
	w.must("mounting", w.mount())
	w.mustShow(0, fleet.Rebuilding, "lacks")
}

func TestOldCopiesOfALargeVolumeAreNoOtherWriter(t *testing.T) {
	w := large(t, format.Version)
	old := w.fork(2).Nodes
	w.must("writing", errors.Join(w.mount(), w.store(3, 0, 100), w.unmount()))
	w.Nodes = old
	release, _ := w.stallListings()
	w.Fleet = w.NewFleet()
	store, err := stripe.Open(w.Fleet, stripe.Options{})
	w.must("opening", err)
	later := format.Frame{Segment: format.SegmentID{Epoch: w.Fleet.NextEpoch(), Seq: 1, Kind: format.KindJournal}, Stripes: 1}
	head, err := store.Head(later)
	release()
	w.Fleet.AwaitListings(t.Context())
	if !errors.Is(err, stripe.ErrRollback) || store.Overtaken(head) {
		t.Errorf("it gives %v, and the fence is %v", err, w.Fleet.Fenced())
	}
}

func TestNodeThatLeavesUnlistedIsNamed(t *testing.T) {
	w := large(t, format.Version)
	w.must("mounting", w.mount())
	joining := ledgertest.Nodes(3, 1)[0]
	w.Fleet.Include([]node.Node{joining})
	w.must("reshaping", errors.Join(w.begin(three, []*nodetest.Mem{w.Nodes[0], w.Nodes[1], joining}), w.Ledger.Migrate(t.Context(), nil), w.Store.Retire()))
	w.setOffline(true, 2)
	failing(w.Nodes[2], syscall.EIO, func(op nodetest.Op) bool { return isList(op) && op.Name == "" })
	w.setOffline(false, 2)
	if names := w.Fleet.Unreached(); !slices.Equal(names, []string{w.Nodes[2].Location()}) {
		t.Errorf("the nodes that cannot be emptied are %q", names)
	}
}
