package crash

import (
	"bytes"
	"errors"
	"maps"
	"strings"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
)

// newest returns the name of a node's last segment of a kind.
func (w *world) newest(i int, kind format.Kind) (name string) {
	for file := range w.Nodes[i].Files() {
		if id, ok := format.ParseSegmentName(file); ok && id.Kind == kind {
			name = max(name, file)
		}
	}
	return name
}

func (w *world) mustShow(id int, state fleet.State, reason string) {
	w.t.Helper()
	if n := w.Fleet.Report().Nodes[id]; n.State != state || !strings.Contains(n.Reason, reason) {
		w.t.Fatalf("node %d is %s (%s), and not %s (%s)", id, n.State, n.Reason, state, reason)
	}
}

// failing makes some calls to a node fail.
func failing(n *nodetest.Mem, err error, chosen func(nodetest.Op) bool) {
	n.SetHook(func(op nodetest.Op) error {
		if chosen(op) {
			return err
		}
		return nil
	})
}

func isList(op nodetest.Op) bool { return op.Kind == nodetest.OpList }

// Node 0 is stale, and the nodes that hold the last commit cannot show it.
func TestCommitIsNotHiddenByWhatCannotBeExamined(t *testing.T) {
	for name, hide := range map[string]func(w *world, i int){
		"a listing that is refused": func(w *world, i int) { failing(w.Nodes[i], node.ErrOffline, isList) },
		"a listing that fails":      func(w *world, i int) { failing(w.Nodes[i], syscall.EIO, isList) },
		"a broken entry":            func(w *world, i int) { w.Nodes[i].SetBroken(w.newest(i, format.KindJournal), true) },
		"bad sectors":               func(w *world, i int) { w.Nodes[i].SetBadRange(w.newest(i, format.KindJournal), 0, 1<<30) },
	} {
		t.Run(name, func(t *testing.T) {
			w := staged(t, three)
			w.Store.Seal()
			w.setOffline(true, 0)
			w.must("a commit on 1 and 2", w.store(2, 0, 100))
			w.Kill()
			w.setOffline(false, 0)
			hide(w, 1)
			hide(w, 2)
			before := w.files()
			if err := w.Open(); !refusal(err) {
				t.Fatalf("the mount gives %v", err)
			}
			w.mustHold(before)
		})
	}
}

func TestNodeIsOfflineWhileItsListingFails(t *testing.T) {
	w := staged(t, five)
	failing(w.Nodes[2], syscall.EIO, isList)
	w.Fleet.Probe(t.Context())
	w.mustShow(2, fleet.Offline, "input/output error")
	w.must("a commit", w.commit())
	w.unwatch()
	w.must("healing", w.heal())
}

func TestBrokenEntryCostsOnlyItsFile(t *testing.T) {
	w := staged(t, three)
	w.must("bulk data", errors.Join(w.store(2, 0, bulk), w.unmount()))
	// Nothing can be read without both nodes, but for this one file.
	w.Nodes[1].SetBroken(w.newest(1, format.KindData), true)
	w.Nodes[0].SetBroken(w.newest(0, format.KindKeys), true)
	w.must("mounting", w.mount())
	w.mustShow(1, fleet.Damaged, "cannot be examined")
	w.must("healing", w.heal())
	w.mustShow(1, fleet.OK, "")
}

func TestFileThatCannotBeReplacedCostsNotItsNode(t *testing.T) {
	w := staged(t, three)
	w.must("bulk data", errors.Join(w.store(2, 0, bulk), w.unmount()))
	name := w.newest(1, format.KindData)
	w.Nodes[1].SetBroken(name, true)
	failing(w.Nodes[1], syscall.EUCLEAN, func(op nodetest.Op) bool { return op.Name == name })
	w.must("mounting", w.mount())
	if w.repair() == nil {
		t.Fatal("the repair did not say that it failed")
	}
	w.mustShow(1, fleet.Damaged, "cannot be examined")
	w.setOffline(true, 0)
	w.must("a commit that needs node 1", w.commit())
}

func TestBadSectorInAJournalHidesNoLaterCommit(t *testing.T) {
	w := staged(t, three)
	for range 5 {
		w.must("a commit", w.commit())
	}
	w.must("compacting", errors.Join(w.compact(), w.commit(), w.commit()))
	w.Kill()
	w.setOffline(true, 0)
	w.Nodes[1].SetBadRange(w.newest(1, format.KindJournal), 0, 1)
	w.must("mounting", w.mount())
}

func TestLostIdentityCostsNotTheVolume(t *testing.T) {
	for name, lose := range map[string]func(*nodetest.Mem){
		"deleted":    func(n *nodetest.Mem) { n.Delete(format.IdentityName) },
		"garbled":    func(n *nodetest.Mem) { n.SetFile(format.IdentityName, []byte("junk")) },
		"unreadable": func(n *nodetest.Mem) { n.SetBadRange(format.IdentityName, 0, 1) },
	} {
		t.Run(name, func(t *testing.T) {
			w := staged(t, ledgertest.Default)
			w.must("unmounting", w.unmount())
			lose(w.Nodes[3])
			w.setOffline(true, 0, 1, 2)
			w.Nodes[1], w.Nodes[3] = w.Nodes[3], w.Nodes[1] // its place in the list must not be believed
			w.must("mounting", w.mount())
			w.mustShow(3, fleet.Damaged, "identity")
			w.must("committing", w.commit())
			w.PowerCut()
			w.setOffline(false, 0, 2, 3)
			w.must("mounting again", w.mount())
			w.must("healing", w.heal())
		})
	}
}

func TestSegmentsThatCannotBeReadAreNotTakenOver(t *testing.T) {
	w := staged(t, three)
	other := newWorld(t, three, ledgertest.Nodes(0, 3), 2)
	other.Kill()
	w.Kill()
	w.Nodes[2].Restore(other.Nodes[2])
	w.Nodes[2].Delete(format.IdentityName)
	failing(w.Nodes[2], syscall.EIO, func(op nodetest.Op) bool { return op.Kind == nodetest.OpRead && op.Name != format.IdentityName })
	before := w.Nodes[2].Files()
	w.must("mounting", w.mount())
	w.must("repairing", errors.Join(w.commit(), w.repair(), w.compact()))
	w.mustShow(2, fleet.Offline, "another volume")
	if !maps.EqualFunc(w.Nodes[2].Files(), before, bytes.Equal) {
		t.Error("the other volume's node was changed")
	}
}

func TestShortageOfThisHostBlamesNoNode(t *testing.T) {
	w := staged(t, three)
	w.Store.Seal()
	failing(w.Nodes[1], syscall.EMFILE, func(nodetest.Op) bool { return true })
	w.Fleet.Probe(t.Context())
	if err := w.store(2, 0, 100); !errors.Is(err, syscall.EMFILE) {
		t.Fatalf("the commit gives %v", err)
	}
	w.mustShow(1, fleet.OK, "")
	w.unwatch()
	w.must("the next commit", w.commit())
	if gaps := w.Fleet.Gaps(); len(gaps) > 0 {
		t.Errorf("node 1 was left out of %s", gaps[0].ID)
	}
}
