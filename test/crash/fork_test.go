package crash

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/stripe"
)

// merge copies another world's files as cp -u would: a file that both have is
// taken if it is longer, and the identity if its epoch is later.
func (w *world) merge(other *world) {
	w.t.Helper()
	epoch := func(b []byte) uint64 {
		id, err := format.ParseIdentity(b)
		w.must("reading an identity", err)
		return id.Roster.Epoch
	}
	for i, n := range w.Nodes {
		ours := n.Files()
		for name, content := range other.Nodes[i].Files() {
			newer := len(content) > len(ours[name])
			if name == format.IdentityName {
				newer = epoch(content) > epoch(ours[name])
			}
			if newer {
				n.SetFile(name, content)
			}
		}
	}
}

// mustFindFork requires every kind of mount to refuse, naming two histories.
func (w *world) mustFindFork() {
	w.t.Helper()
	before := w.files()
	for _, o := range []ledger.Options{{}, {Manual: true}, {RollBack: func(ledger.Loss) error { return nil }}} {
		w.Options = o
		err := w.Open()
		if fork, ok := errors.AsType[*ledger.ForkError](err); !ok || len(fork.Ends) != 2 {
			w.t.Fatalf("the mount gives %v", err)
		}
	}
	w.Options = ledger.Options{Manual: true}
	w.mustHold(before)
}

// What each copy does after they have parted.
var divergences = map[string]func(w *world, object uint64) error{
	"one commit": func(w *world, object uint64) error { return w.store(object, 0, 100) },
	"bulk data":  func(w *world, object uint64) error { return errors.Join(w.commit(), w.store(object, 0, bulk)) },
	"two mounts": func(w *world, object uint64) error {
		return errors.Join(w.store(object, 0, 100), remount(w), w.commit())
	},
	"a compaction": func(w *world, object uint64) error {
		return errors.Join(w.store(object, 0, 100), w.commit(), w.commit(), w.compact(), w.compact())
	},
}

func TestMergedCopiesAreAForkAndEitherCanBeKept(t *testing.T) {
	for here, hereDoes := range divergences {
		for there, thereDoes := range divergences {
			for _, live := range []bool{false, true} {
				t.Run(fmt.Sprintf("%s and %s, copied live %t", here, there, live), func(t *testing.T) {
					a := staged(t, three)
					b := a.fork(2)
					defer b.Kill()
					if !live {
						a.must("a remount", errors.Join(a.unmount(), a.mount()))
					}
					a.must("the original", hereDoes(a, 2))
					b.must("the copy", errors.Join(b.mount(), thereDoes(b, 3)))
					a.Kill()
					b.Kill()
					a.merge(b)
					a.mustFindFork()
					for i, want := range []state{b.current, a.current} {
						got, _ := a.salvage(ledger.Options{History: i + 1})
						a.mustEqual(got, want)
						a.keep(i+1, want)
					}
				})
			}
		}
	}
}

// A merge that overwrites the longer journal leaves no rival commit to find. Only
// the host that made those commits can know.
func TestHostNoticesThatAMergeOverwroteItsCommits(t *testing.T) {
	t.Parallel()
	a := worldOn(t, ledgertest.Nodes(0, three.Nodes), 1)
	a.Options.IndexDir = t.TempDir()
	a.must("creating", errors.Join(a.TryCreate(three), a.store(1, 0, 100)))
	defer a.Kill()
	b := a.fork(2)
	defer b.Kill()
	a.must("the original", errors.Join(a.store(2, 0, 100), a.unmount()))
	b.must("the copy", errors.Join(b.mount(), b.store(3, 0, 100), b.unmount()))
	for i, n := range a.Nodes {
		for name, content := range b.Nodes[i].Files() {
			n.SetFile(name, content)
		}
	}
	if err := a.Open(); !errors.Is(err, stripe.ErrRollback) {
		t.Fatalf("the mount gives %v", err)
	}
	a.Options.RollBack, a.possible = func(ledger.Loss) error { return nil }, []state{b.current}
	a.must("accepting that", errors.Join(a.mount(), a.commit(), a.unmount()))
	a.Options.RollBack = nil
	a.must("the next mount", a.mount())
}

// keep chooses a history in a copy of the world, and requires that to be final.
func (w *world) keep(history int, want state) {
	w.t.Helper()
	chosen := w.fork(3)
	defer chosen.Kill()
	chosen.Options.History, chosen.possible = history, []state{want}
	w.must("choosing", chosen.mount())
	w.must("committing", chosen.commit())
	chosen.PowerCut()
	chosen.Options.History = 0
	w.must("mounting what was chosen", chosen.mount())
	w.must("healing it", errors.Join(chosen.compact(), chosen.heal()))
}

func TestForkIsFoundWithANodeAway(t *testing.T) {
	a := staged(t, five)
	b := a.fork(2)
	defer b.Kill()
	a.must("the original", errors.Join(a.commit(), a.commit()))
	b.must("the copy", errors.Join(b.mount(), b.commit(), b.unmount()))
	a.Kill()
	a.merge(b)
	a.setOffline(true, 1)
	a.mustFindFork()
}

func TestForkAcrossARefreshIsRefused(t *testing.T) {
	for _, refreshFirst := range []bool{false, true} {
		t.Run(fmt.Sprint("the refresh first ", refreshFirst), func(t *testing.T) {
			a := staged(t, three)
			a.Kill()
			b := a.fork(2)
			defer b.Kill()
			steps := []func() error{
				func() error { return errors.Join(a.mount(), a.commit(), a.commit(), a.unmount()) },
				func() error {
					return errors.Join(b.mount(), b.commit(), b.Store.Begin(three, b.Fleet.Newest().Members), b.migrate(), b.unmount())
				},
			}
			if refreshFirst {
				slices.Reverse(steps)
			}
			a.must("diverging", errors.Join(steps[0](), steps[1]()))
			a.merge(b)
			a.mustFindFork()
		})
	}
}

func TestMergeUnderAMountDeletesNothing(t *testing.T) {
	a := staged(t, three)
	a.Kill()
	b := a.fork(2)
	defer b.Kill()
	b.must("the copy", errors.Join(b.mount(), b.store(3, 0, bulk), b.commit(), b.unmount()))
	a.must("the original", errors.Join(a.mount(), a.commit()))
	a.merge(b)
	a.Fleet.Probe(t.Context())
	_, _, err := a.Fleet.Sweep(false)
	a.must("sweeping", errors.Join(err, a.commit(), a.unmount()))
	a.mustFindFork()
	got, _ := a.salvage(ledger.Options{History: 2})
	a.mustEqual(got, b.current)
}

// A backup that never deletes gathers old segments, of one history.
func TestOldCopiesOfOneHistoryAreNoFork(t *testing.T) {
	w := staged(t, three)
	backup := w.fork(2)
	defer backup.Kill()
	for object := range uint64(4) {
		w.must("going on", errors.Join(w.store(1+object, 0, 100), w.compact()))
		backup.merge(w)
		w.commitOn(1)
		backup.merge(w)
		w.must("mounting", errors.Join(w.mount(), w.commit()))
	}
	backup.merge(w)
	backup.possible = w.possible
	w.must("mounting the backup", backup.mount())
}

// The commit is whole on every node, and its writer makes it again in a new epoch.
func TestCommitWhoseSyncsAllFailedIsNoFork(t *testing.T) {
	w := staged(t, three)
	w.watch(func(_ int, op nodetest.Op) error {
		if op.Kind == nodetest.OpSync || op.Kind == nodetest.OpPut {
			return node.ErrOffline
		}
		return nil
	})
	if w.commit() == nil {
		t.Fatal("the commit was acknowledged")
	}
	w.unwatch()
	w.Fleet.Probe(t.Context())
	w.must("the next commit", w.commit())
	w.Kill()
	w.must("mounting", w.mount())
}
