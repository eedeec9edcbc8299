package crash

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
)

// errStopped fails a commit without a retry, since a full node is never left out.
var errStopped = syscall.ENOSPC

// adopt leaves a node as it is when its rebuilding has only begun.
func (w *world) adopt(id int) {
	w.t.Helper()
	w.Nodes[id].Wipe()
	f := w.NewFleet()
	_, err := f.Elect()
	w.must("adopting", errors.Join(err, f.Adopt(format.NodeID(id), true), f.Close()))
}

func TestNodeThatReturnsLateCanWitnessATornCommit(t *testing.T) {
	w := staged(t, five)
	w.commitOn(1, 2, 3, 4)
	w.setOffline(true, 0)
	w.must("mounting without node 0", w.mount())
	// Writing begins, so the commit in force is completed, but not on node 0.
	_, err := w.Store.Write(format.KindData, [][]byte{{1}})
	w.must("writing a frame", err)
	w.setOffline(false, 0)
	w.setOffline(true, 1, 2)
	w.commitOn(3, 4)
	w.setOffline(false, 1, 2)
	w.must("mounting with all", w.mount())
}

func TestFailedReadAndRebuiltNodeTogetherHideNoCommit(t *testing.T) {
	w := staged(t, five)
	w.Store.Seal()
	w.setOffline(true, 3, 4)
	w.must("a commit on 0-2", w.commit())
	w.Kill()
	w.setOffline(false, 3, 4)
	w.adopt(0)
	// Nodes 1 and 2 are the only ones that hold it, and just now fail to read it.
	var last string
	for name := range w.Nodes[1].Files() {
		if strings.HasSuffix(name, ".journal") {
			last = max(last, name)
		}
	}
	w.watch(func(i int, op nodetest.Op) error {
		if (i == 1 || i == 2) && op.Kind == nodetest.OpRead && op.Name == last {
			return syscall.EIO
		}
		return nil
	})
	w.mustRefuse(0, 1, 2)
}

func TestFileThatLooksLikeACommitIsOnlyData(t *testing.T) {
	plain := five
	plain.ExposedNodes = 0
	w := stagedIn(t, 1, plain) // the cipher would hide the file
	g := w.Fleet.Newest().Geometry(format.KindJournal)
	open := w.Fleet.Segments()[len(w.Fleet.Segments())-1]
	// Each data node will hold one block of the file as it is, after this header.
	at := uint32(open.Length) + uint32(g.Header)
	block := format.Header{Frame: format.Frame{Segment: open.ID, Offset: at, Stripes: 1}, Number: 99, Members: lrc.All(5)}.Append(nil)
	content := slices.Repeat(append(block, make([]byte, g.BlockPayload()-len(block))...), g.Secure)
	w.must("writing", w.writeBytes(2, 0, content))
	w.must("committing", w.commit())
	if stored := w.Nodes[1].Files()[open.ID.String()]; !slices.Equal(stored[at:][:len(block)], block) {
		t.Fatal("the file's bytes are not where the test expects them")
	}
	w.PowerCut()
	w.must("mounting", w.mount())
}

func TestOldCopiesOfAllNodesAreNoticedByTheReceipt(t *testing.T) {
	for _, receipt := range []string{"", "junk that is longer than any receipt ever is, and was there before it"} {
		t.Run(receipt, func(t *testing.T) {
			w := staged(t, three)
			w.must("unmounting", w.unmount())
			old := w.fork(1)
			dir := t.TempDir()
			w.must("leaving junk", os.WriteFile(filepath.Join(dir, "acknowledged"), []byte(receipt), 0o600))
			w.Options.IndexDir, old.Options.IndexDir = dir, dir
			w.must("mounting", w.mount())
			w.must("committing", w.commit())
			w.Kill()
			old.mustRefuse()
		})
	}
}

func TestOldCopiesOfAllButOneNodeAreNoticed(t *testing.T) {
	w := staged(t, ledgertest.Default)
	w.must("unmounting", w.unmount())
	old := w.fork(1)
	w.must("mounting", w.mount())
	w.must("committing", errors.Join(w.commit(), w.unmount()))
	copy(w.Nodes[1:], old.Nodes[1:])
	if err := w.Open(); !refusal(err) {
		t.Fatalf("the mount gives %v", err)
	}
}

func TestRollbackIsAnnouncedBeforeAnythingIsWritten(t *testing.T) {
	w := staged(t, ledgertest.Default)
	start := time.Now()
	w.must("the last commit that is kept", w.commit())
	kept, end := w.current, time.Now()
	w.setOffline(true, 0, 1, 2)
	w.must("two more", errors.Join(w.commit(), w.store(1, 0, 100)))
	w.Kill()
	w.setOffline(false, 0, 1, 2)
	w.setOffline(true, 3)
	w.mustRefuse(3)

	before, declined := w.files(), errors.New("declined")
	answer := declined
	w.Options = ledger.Options{RollBack: func(loss ledger.Loss) error {
		w.mustHold(before)
		if loss.Commits != 2 || loss.Time.Before(start) || loss.Time.After(end) || !strings.Contains(loss.Cause.Error(), "node 3") {
			t.Errorf("the loss is given as: %s, because %v", loss, loss.Cause)
		}
		return answer
	}}
	if err := w.Open(); !errors.Is(err, declined) {
		t.Fatalf("the mount gives %v", err)
	}
	w.mustHold(before)

	// Once accepted it is final, even if the missing node turns up.
	answer, w.possible = nil, []state{kept}
	w.must("rolling back", w.mount())
	w.PowerCut()
	w.setOffline(false, 3)
	w.Options = ledger.Options{Manual: true}
	w.must("mounting with all", w.mount())
	w.must("healing", errors.Join(w.commit(), w.heal()))
}

func TestSalvagePassesOverACommitWhoseFileBytesAreLost(t *testing.T) {
	w := staged(t, five)
	kept := w.current
	open := w.Fleet.Segments()[len(w.Fleet.Segments())-1]
	w.must("an overwrite", w.store(1, 0, 100))
	header := w.Fleet.Newest().Geometry(format.KindJournal).Header
	w.Kill()
	w.setOffline(true, 0, 1)
	w.unvouch(2)
	content := w.Nodes[2].Files()[open.ID.String()]
	content[open.Length+int64(header)] ^= 1
	w.Nodes[2].SetFile(open.ID.String(), content)
	got, _ := w.salvage(ledger.Options{})
	w.mustEqual(got, kept)
}

// unvouch makes a node one that proves nothing by what it lacks.
func (w *world) unvouch(i int) {
	w.t.Helper()
	id, err := format.ParseIdentity(w.Nodes[i].Files()[format.IdentityName])
	w.must("reading an identity", err)
	id.Since = format.Never
	w.Nodes[i].SetFile(format.IdentityName, id.Bytes())
}

// A roster that reached one node must not outrank those that were recorded later
// without it, whatever the clock says.
func TestGenerationThatWasBarelyBegunDoesNotComeBack(t *testing.T) {
	t.Parallel()
	for range 12 {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, three, ledgertest.Nodes(0, 3), 1)
			defer w.Kill()
			var keysStored bool
			w.watch(func(i int, op nodetest.Op) error {
				keysStored = keysStored || strings.HasSuffix(op.Name, ".keys")
				if keysStored && op.Kind == nodetest.OpPut && i > 0 {
					return errStopped
				}
				return nil
			})
			if err := w.begin(three, w.Nodes); err == nil {
				t.Fatal("a generation began on one node")
			}
			w.Kill()
			w.unwatch()
			w.setOffline(true, 0)
			w.must("mounting without node 0", w.mount())
			w.must("beginning again", errors.Join(w.Store.Begin(three, w.Fleet.Newest().Members), w.commit()))
			w.Kill()
			w.setOffline(false, 0)
			w.must("mounting with all", w.mount())
		})
	}
}
