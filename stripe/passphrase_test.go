package stripe_test

import (
	"bytes"
	"errors"
	"maps"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/repair"
	"github.com/lrcfs/lrcfs/stripe"
)

var first, second = []byte("the first passphrase"), []byte("the second")

func segmentsOn(n *nodetest.Mem) map[string][]byte {
	files := n.Files()
	maps.DeleteFunc(files, func(name string, _ []byte) bool {
		_, ok := format.ParseSegmentName(name)
		return !ok
	})
	return files
}

// opensWith requires that a closed volume opens with a passphrase, or gives an error.
func (g *generations) opensWith(passphrase []byte, want error) {
	g.t.Helper()
	g.Passphrase = passphrase
	if err := g.Open(); !errors.Is(err, want) {
		g.t.Fatalf("with %q: got %v, want %v", passphrase, err, want)
	}
	if want == nil {
		g.verify()
	}
}

func TestPassphraseIsSetChangedAndRemovedWithNoDataRewritten(t *testing.T) {
	t.Parallel()
	g := newGenerations(t, twoOfThree)
	g.Reopen()
	before := segmentsOn(g.Nodes[0])
	g.must(g.Store.ChangePassphrase(nil, first))
	g.PowerCut()
	g.opensWith(nil, stripe.ErrLocked)
	g.opensWith(first, nil)
	if err := g.Store.ChangePassphrase(second, nil); !errors.Is(err, stripe.ErrPassphrase) {
		t.Errorf("removing it with the wrong one: %v", err)
	}
	if err := g.Store.ChangePassphrase(nil, nil); !errors.Is(err, stripe.ErrLocked) {
		t.Errorf("removing it with none: %v", err)
	}

	g.Nodes[0].SetOffline(true)
	g.Fleet.Probe(t.Context())
	g.must(g.Store.ChangePassphrase(first, second))
	if behind := g.Fleet.Behind(); len(behind) != 1 || behind[0] != 0 {
		t.Errorf("the nodes %v are said to be behind", behind)
	}
	g.Close()
	g.Nodes[0].SetOffline(false)
	g.opensWith(first, stripe.ErrPassphrase)
	g.opensWith(second, nil)
	g.must(g.Store.ChangePassphrase(second, nil))
	g.Close()
	g.opensWith(nil, nil)
	if !maps.EqualFunc(before, segmentsOn(g.Nodes[0]), bytes.Equal) {
		t.Error("segments were rewritten")
	}
}

func TestRefreshKeepsThePassphraseAndOutdatesOldIdentities(t *testing.T) {
	t.Parallel()
	g := newGenerations(t, twoOfThree)
	unprotected := g.Fleet.Roster().Wrapped[0]
	g.must(g.Store.ChangePassphrase(nil, first))
	g.refresh()
	g.Close()
	g.opensWith(nil, stripe.ErrLocked)
	g.opensWith(first, nil)
	g.must(g.Store.ChangePassphrase(first, nil))
	if g.Fleet.Roster().Wrapped[0] == unprotected {
		t.Error("the data key is the old one")
	}
}

func TestChangeThatFailsIsUndoneByTheNextWrite(t *testing.T) {
	t.Parallel()
	g := newGenerations(t, twoOfThree)
	mend := g.failPuts(g.Nodes[1:])
	if err := g.Store.ChangePassphrase(nil, first); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("got %v", err)
	}
	mend()
	g.write(2, []byte("more"))
	g.must(g.Ledger.Sync())
	g.PowerCut()
	g.opensWith(nil, nil)
}

func TestFormat1TakesNoPassphraseUntilItsUpgradeHasEnded(t *testing.T) {
	t.Parallel()
	g := newGenerationsIn(t, 1, nil, twoOfThree)
	before := g.Store.ChangePassphrase(nil, first)
	g.must(g.Store.BeginWith(twoOfThree, g.Fleet.Newest().Members, format.FeaturesOf(2, true)))
	if during := g.Store.ChangePassphrase(nil, first); before == nil || during == nil {
		t.Fatalf("before the upgrade: %v; during it: %v", before, during)
	}
	g.must(errors.Join(g.Ledger.Migrate(t.Context(), nil), g.Store.Retire(), g.Store.ChangePassphrase(nil, first)))
	if err := g.Store.BeginWith(twoOfThree, g.Fleet.Newest().Members, 0); err == nil {
		t.Error("the volume went back to format 1")
	}
	g.Close()
	g.opensWith(first, nil)
}

func TestLockedStoreRepairsAndDeletesNothing(t *testing.T) {
	t.Parallel()
	g := newGenerationsIn(t, 2, first, twoOfThree)
	frames, err := g.Store.Write(format.KindData, [][]byte{[]byte("never committed, and so dead")})
	g.must(err)
	g.Kill()
	want := segmentsOn(g.Nodes[1])
	g.Nodes[1].Wipe()

	f := g.NewFleet()
	defer f.Close()
	store, err := stripe.Open(f, stripe.Options{})
	g.must(err)
	repairer := repair.New(f, store, repair.Options{})
	_, err = repairer.Repair(t.Context())
	g.must(err)
	if freed, _, err := f.Sweep(true); err != nil || freed > 0 || !maps.EqualFunc(want, segmentsOn(g.Nodes[1]), bytes.Equal) {
		t.Errorf("the node differs, or a sweep freed %d bytes: %v", freed, err)
	}
	if whole, _ := f.Witnesses(f.Newest(), 0); whole != f.Newest().All() {
		t.Errorf("only the nodes %s are vouched for", whole)
	}

	_, readErr := store.ReadFrame(frames[0])
	_, writeErr := store.Write(format.KindData, [][]byte{{1}})
	_, scrubErr := repairer.Scrub(t.Context())
	for _, err := range []error{readErr, writeErr, scrubErr, store.Begin(twoOfThree, f.Newest().Members), store.Retire()} {
		if !errors.Is(err, stripe.ErrLocked) {
			t.Errorf("got %v", err)
		}
	}
}

func (g *generations) failPuts(nodes []*nodetest.Mem) (mend func()) {
	for _, n := range nodes {
		n.SetHook(func(op nodetest.Op) error {
			if op.Kind == nodetest.OpPut {
				return syscall.ENOSPC
			}
			return nil
		})
	}
	return func() {
		for _, n := range nodes {
			n.SetHook(nil)
		}
	}
}

func TestChangeThatFailsCanBeTriedAgain(t *testing.T) {
	t.Parallel()
	g := newGenerationsIn(t, 2, first, twoOfThree)
	mend := g.failPuts(g.Nodes)
	if err := g.Store.ChangePassphrase(first, nil); err == nil || g.Fleet.Roster().Stretch.IsZero() {
		t.Fatalf("the removal gave %v, or the roster in memory has no passphrase", err)
	}
	mend()
	g.must(g.Store.ChangePassphrase(first, second))
	g.PowerCut()
	g.opensWith(second, nil)
}

// A crash can leave an epoch on one node that a clock which is then set back never reaches.
func TestStrayRosterUndoesNoChange(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		g := newGenerations(t, twoOfThree)
		g.Close()
		ahead := ledgertest.On(t, nil, g.Options)
		for _, n := range g.Nodes {
			ahead.Nodes = append(ahead.Nodes, n.Clone())
		}
		g.Nodes[0].SetOffline(true)
		g.opensWith(nil, nil)
		g.must(g.Store.ChangePassphrase(nil, first))
		g.Close()

		time.Sleep(time.Hour)
		g.must(ahead.Open())
		_, err := ahead.Store.Write(format.KindData, [][]byte{{1}})
		g.must(err)
		g.Nodes[0].SetFile(format.IdentityName, ahead.Nodes[0].Files()[format.IdentityName])
		g.Nodes[0].SetOffline(false)
		g.opensWith(nil, stripe.ErrLocked)
		g.opensWith(first, nil)
	})
}

// locked opens the volume without its passphrase.
func (g *generations) locked() (*fleet.Fleet, *repair.Repairer) {
	f := g.NewFleet()
	g.t.Cleanup(func() { _ = f.Close() }) // nodes in memory cannot fail to close
	store, err := stripe.Open(f, stripe.Options{})
	g.must(err)
	f.GuessAll()
	return f, repair.New(f, store, repair.Options{})
}

func TestNodeThatMissedAChangeIsNamedAndMended(t *testing.T) {
	t.Parallel()
	g := newGenerations(t, twoOfThree)
	g.Nodes[0].SetOffline(true)
	g.Fleet.Probe(t.Context())
	g.must(g.Store.ChangePassphrase(nil, first))
	g.Close()
	g.Nodes[0].SetOffline(false)
	f, repairer := g.locked()
	if n := f.Report().Nodes[0]; n.State != fleet.Damaged || !strings.Contains(n.Reason, "passphrase") {
		t.Errorf("the node is %s (%s)", n.State, n.Reason)
	}
	_, err := repairer.Repair(t.Context())
	g.must(err)
	id, err := format.ParseIdentity(g.Nodes[0].Files()[format.IdentityName])
	if err != nil || id.Roster.Stretch.IsZero() || id.Since != 0 || f.Report().Nodes[0].State != fleet.OK {
		t.Errorf("after a repair, the node has the identity %+v; error %v", id, err)
	}
}

func TestLockedVolumeWithoutItsLastCommitIsNotWhole(t *testing.T) {
	t.Parallel()
	g := newGenerationsIn(t, 2, first, twoOfThree)
	g.Close()
	for _, n := range g.Nodes[1:] {
		for name := range n.Files() {
			if id, ok := format.ParseSegmentName(name); ok && id.Kind != format.KindKeys {
				n.Delete(name)
			}
		}
	}
	f, _ := g.locked()
	if _, undecodable := f.GuessAll(); f.Report().CanLose >= 0 || undecodable == 0 {
		t.Errorf("%d more nodes may be lost, and %d segments are known to be on too few", f.Report().CanLose, undecodable)
	}
}

func TestLockedRepairBlamesNoHelperForATornTail(t *testing.T) {
	t.Parallel()
	for _, torn := range []int{2000, 1 << 20} { // bytes of the last frame, with its header or without
		g := newGenerationsIn(t, 2, first, twoOfThree)
		frames, err := g.Store.Write(format.KindData, [][]byte{{1}, {2}})
		g.must(err)
		g.Kill()
		name := frames[1].Segment.String()
		for _, n := range g.Nodes {
			file := n.Files()[name]
			clear(file[max(len(file)-torn, int(frames[1].Offset)):])
			n.SetFile(name, file)
		}
		whole := g.Nodes[0].Files()[name][:frames[1].Offset]
		g.Nodes[0].Wipe()
		f, repairer := g.locked()
		_, _ = repairer.Repair(t.Context()) // it cannot know that the tail is dead, and reports it
		if n := f.Report().Nodes; n[1].State != fleet.OK || n[2].State != fleet.OK || !bytes.Equal(g.Nodes[0].Files()[name], whole) {
			t.Errorf("the helpers are %s and %s, or the frames before the tail were not rebuilt", n[1].State, n[2].State)
		}
	}
}
