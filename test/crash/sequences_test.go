package crash

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/repair"
	"github.com/lrcfs/lrcfs/stripe"
)

// staged returns an open volume with a file in it.
func staged(t *testing.T, layout lrc.Layout) *world {
	t.Helper()
	return stagedIn(t, format.Version, layout)
}

func stagedIn(t *testing.T, version int, layout lrc.Layout) *world {
	t.Helper()
	t.Parallel()
	w := newWorldIn(t, version, layout, ledgertest.Nodes(0, layout.Nodes), 1)
	t.Cleanup(w.Kill)
	w.must("the first file", w.store(1, 0, 9000))
	return w
}

func (w *world) files() (all []map[string][]byte) {
	for _, n := range w.Nodes {
		all = append(all, n.Files())
	}
	return all
}

func (w *world) mustHold(want []map[string][]byte) {
	w.t.Helper()
	for i, files := range w.files() {
		if !maps.EqualFunc(files, want[i], bytes.Equal) {
			w.t.Fatalf("node %d was changed", i)
		}
	}
}

// mustRefuse requires a mount to stop, change nothing and name the given nodes.
func (w *world) mustRefuse(needed ...int) {
	w.t.Helper()
	before := w.files()
	err := w.Open()
	if !errors.Is(err, stripe.ErrRollback) {
		w.t.Fatalf("the mount gives %v", err)
	}
	var named []int
	for _, match := range regexp.MustCompile(`node (\d+) at`).FindAllStringSubmatch(err.Error(), -1) {
		id, _ := strconv.Atoi(match[1]) // they are digits
		named = append(named, id)
	}
	if !slices.Equal(named, needed) {
		w.t.Fatalf("the mount should ask for nodes %v: %v", needed, err)
	}
	w.mustHold(before)
}

// commitOn kills the process in a commit that has reached only the given nodes.
func (w *world) commitOn(nodes ...int) {
	w.t.Helper()
	w.watch(func(i int, op nodetest.Op) error {
		if strings.HasSuffix(op.Name, ".journal") && op.Kind != nodetest.OpPut && op.Kind.Mutates() && !slices.Contains(nodes, i) {
			return errStopped
		}
		return nil
	})
	if err := w.store(2, 0, 100); err == nil {
		w.t.Fatal("a commit was acknowledged without all its members")
	}
	w.Kill()
	w.unwatch()
}

// rebuild makes a deleted node anew from its group alone, without the keys.
func (w *world) rebuild(id int) {
	w.t.Helper()
	w.Nodes[id].Wipe()
	f := w.NewFleet()
	defer f.Close()
	_, err := f.Elect()
	w.must("finding the volume", err)
	_, err = repair.New(f, nil, repair.Options{}).RepairNode(context.Background(), format.NodeID(id))
	w.must("rebuilding", err)
}

func TestCommitIsNotTornByANodeRebuiltFromOneThatWasBehind(t *testing.T) {
	w := staged(t, ledgertest.Default)
	w.setOffline(true, 4)
	w.must("the commit", w.store(2, 0, 100))
	w.Kill()
	w.setOffline(false, 4)
	w.setOffline(true, 5, 6, 7, 8, 9)
	w.rebuild(0)
	w.setOffline(false, 5, 6, 7, 8, 9)

	// Nodes 1 to 3 can give node 0 the commit. Take it away, as a rebuild that
	// went by node 4's lengths, or was cut short, would leave it.
	complete := w.fork(1)
	defer complete.Kill()
	complete.setOffline(true, 1, 2)
	w.must("mounting with node 0 complete", complete.mount())

	w.adopt(0)
	for name, content := range w.Nodes[4].Files() {
		if name != format.IdentityName {
			w.Nodes[0].SetFile(name, complete.Nodes[0].Files()[name][:len(content)])
		}
	}
	w.setOffline(true, 1, 2)
	w.mustRefuse(0, 1, 2)
	w.setOffline(false, 1, 2)
	w.must("mounting with all", w.mount())
}

func TestLaterCommitWinsOverOneThatACrashLeft(t *testing.T) {
	w := staged(t, ledgertest.Default)
	w.commitOn(3, 4, 5, 6, 7, 8, 9)
	left := w.fork(1)
	defer left.Kill()
	w.must("mounting a copy", left.mount())
	if left.current[objectKey(2)] == "" {
		t.Fatal("with all nodes, the commit that was left should be whole")
	}

	w.setOffline(true, 5, 6, 7)
	w.must("mounting without 5-7", w.mount())
	if w.current[objectKey(2)] != "" {
		t.Fatal("without 5-7, the commit that was left should be torn")
	}
	w.must("the later commit", w.store(3, 0, 100))
	w.PowerCut()
	w.setOffline(false, 5, 6, 7)
	for range 10 {
		w.Rand.Shuffle(len(w.Nodes), func(i, j int) { w.Nodes[i], w.Nodes[j] = w.Nodes[j], w.Nodes[i] })
		w.must("mounting with all", w.mount())
		w.Kill()
	}
}

func TestFrameThatLosesItsQuorumIsWrittenAgain(t *testing.T) {
	w := staged(t, ledgertest.Default)
	w.setOffline(true, 0, 1, 2)
	w.watch(func(i int, op nodetest.Op) error {
		if i == 3 && op.Kind == nodetest.OpSync && strings.HasSuffix(op.Name, ".data") {
			w.Nodes[3].SetOffline(true)
			w.Nodes[0].SetOffline(false)
			return node.ErrOffline
		}
		return nil
	})
	w.must("the write", w.store(2, 0, bulk))
	w.PowerCut()
	w.Nodes[3].Wipe()
	w.must("mounting on 0 and 4-9", w.mount())
}

func TestForgedNewerCheckpointIsIgnored(t *testing.T) {
	for _, identity := range []string{"replaced", "extended", "untouched"} {
		t.Run(identity, func(t *testing.T) {
			w := staged(t, ledgertest.Default)
			w.Kill()
			for _, forger := range []int{0, 6, 9} {
				w := w.fork(1)
				defer w.Kill()
				for name, content := range ledgertest.Forge(t, w.Nodes[forger].Files()[format.IdentityName], identity == "extended") {
					if name != format.IdentityName || identity != "untouched" {
						w.Nodes[forger].SetFile(name, content)
					}
				}
				w.must("mounting", w.mount())
				for i, n := range w.Fleet.Report().Nodes {
					if named := n.State == fleet.Damaged && strings.Contains(n.Reason, "forged"); named != (i == forger) {
						t.Errorf("with node %d forging, node %d is %s (%s)", forger, i, n.State, n.Reason)
					}
				}
				w.must("committing", w.commit())
				w.PowerCut()
				w.must("mounting again", w.mount())
			}
		})
	}
}

// outage leaves the newest data and checkpoint on nodes 4-9 alone, which cannot
// decode them, and returns the state from before and when the outage began.
func outage(w *world) (before state, began time.Time) {
	w.t.Helper()
	w.must("bulk data", w.store(2, 0, bulk))
	w.must("an overwrite", w.store(2, 0, 200_000))
	before, began = w.current, time.Now()
	w.setOffline(true, 0, 1, 2)
	w.must("a commit", w.commit())
	w.must("compacting", w.compact())
	w.setOffline(false, 0, 1, 2)
	return before, began
}

// salvage opens a copy as --salvage does, and requires that it changes nothing.
func (w *world) salvage(o ledger.Options) (got state, loss *ledger.Loss) {
	w.t.Helper()
	copied := w.fork(1)
	before := copied.files()
	copied.Options = o
	copied.Options.ReadOnly, copied.Options.RollBack = true, func(l ledger.Loss) error {
		loss = &l
		return nil
	}
	w.must("salvaging", copied.Open())
	got, err := readState(copied.Ledger)
	w.must("reading what is salvaged", errors.Join(err, copied.unmount()))
	copied.mustHold(before)
	return got, loss
}

func (w *world) mustEqual(got, want state) {
	w.t.Helper()
	if !maps.Equal(got, want) {
		w.t.Fatalf("the volume holds\n  %s\nand not\n  %s", got, want)
	}
}

func TestStateFromBeforeAnOutageIsSalvaged(t *testing.T) {
	for _, committed := range []bool{false, true} {
		t.Run(fmt.Sprint("commit after the return ", committed), func(t *testing.T) {
			w := staged(t, ledgertest.Default)
			before, _ := outage(w)
			if committed {
				w.must("a commit on all", w.commit())
				_, _, err := w.Fleet.Sweep(false)
				w.must("sweeping", err)
			}
			w.PowerCut()
			w.Nodes[3].Wipe()
			if err := w.Open(); !refusal(err) {
				t.Fatalf("the mount gives %v", err)
			}
			got, loss := w.salvage(ledger.Options{})
			w.mustEqual(got, before)
			if loss == nil || loss.Commits == 0 {
				t.Errorf("the loss is given as %v", loss)
			}
		})
	}
}

// Here the volume stays mounted, and goes on to repair and tidy what it can.
func TestMountThatLosesDataKeepsTheStateFromBefore(t *testing.T) {
	w := staged(t, ledgertest.Default)
	before, began := outage(w)
	w.Nodes[3].Wipe()
	w.Fleet.Probe(context.Background())
	w.must("adopting node 3", w.Fleet.Adopt(3, false))
	for range 2 {
		_, _ = w.repairer().Scrub(context.Background()) // it cannot mend everything
		w.must("evacuating", w.Ledger.Evacuate(context.Background()))
		_, _, err := w.Fleet.Sweep(false)
		w.must("sweeping", errors.Join(err, w.unmount()))
		w.must("mounting again", w.Open())
		w.must("committing", w.commit())
		_, _, err = w.Fleet.Sweep(false)
		w.must("sweeping", err)
	}
	w.Kill()
	got, _ := w.salvage(ledger.Options{Before: began})
	w.mustEqual(got, before)
}

// Every roster has the same epoch here, so nothing sets the liar's apart.
func TestImpossibleLayoutOnOneNodeStopsNoMount(t *testing.T) {
	w := staged(t, three)
	w.must("unmounting", w.unmount())
	id, err := format.ParseIdentity(w.Nodes[1].Files()[format.IdentityName])
	w.must("reading an identity", err)
	impossible := id.Roster.Generations[0]
	impossible.Epoch, impossible.Narrow = impossible.Epoch+1, 64
	id.Roster.Generations, id.Roster.MACs = append(id.Roster.Generations, impossible), append(id.Roster.MACs, format.MAC{})
	id.Roster.Wrapped = append(id.Roster.Wrapped, format.WrappedKey{})
	w.Nodes[1].SetFile(format.IdentityName, id.Bytes())
	for range 50 {
		w.must("mounting", w.mount())
		w.Kill()
	}
}
