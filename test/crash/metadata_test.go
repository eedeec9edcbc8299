package crash

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/tamper"
)

// segmentsOf names the files of one kind, in order.
func (w *world) segmentsOf(kind format.Kind) (names []string) {
	for name := range w.Nodes[0].Files() {
		if id, ok := format.ParseSegmentName(name); ok && id.Kind == kind {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// spoilFirstStripe leaves no node a sound block of it.
func (w *world) spoilFirstStripe(names ...string) {
	for _, n := range w.Nodes {
		files := n.Files()
		for _, name := range names {
			_, err := tamper.Fault{Chosen: tamper.Stripe(0)}.Apply(files[format.IdentityName], name, files[name])
			w.must("spoiling "+name, err)
			n.SetFile(name, files[name])
		}
	}
}

// withMetadata returns a closed volume with an index, a checkpoint and a journal.
func withMetadata(t *testing.T) *world {
	w := worldOn(t, ledgertest.Nodes(0, three.Nodes), 1)
	w.Options.IndexDir = t.TempDir()
	w.must("creating", w.TryCreate(three))
	t.Cleanup(w.Kill)
	w.must("filling", errors.Join(w.store(1, 0, bulk), w.compact(), remount(w), w.commit(), w.commit(), w.unmount()))
	return w
}

// The index is the last whole copy of what these spoil.
var metadataLosses = map[string]func(w *world){
	"both checkpoints": func(w *world) { w.spoilFirstStripe(w.segmentsOf(format.KindCheckpoint)...) },
	"a commit":         func(w *world) { w.spoilFirstStripe(slices.Max(w.segmentsOf(format.KindJournal))) },
}

func (w *world) mustNeedIndex() {
	w.t.Helper()
	if err := w.fork(2).Open(); !errors.Is(err, stripe.ErrUnreadable) {
		w.t.Fatalf("with no index, opening gives %v", err)
	}
}

func (w *world) mustOpenWithoutIndex() {
	w.t.Helper()
	w.must("unmounting", w.unmount())
	w.must("removing the index", os.RemoveAll(w.Options.IndexDir))
	w.must("mounting with no index", w.mount())
}

func TestMetadataThatAScrubCannotReadIsWrittenAnew(t *testing.T) {
	for name, lose := range metadataLosses {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := withMetadata(t)
			lose(w)
			w.mustNeedIndex()
			w.must("mounting", w.mount())
			_, _ = w.repairer().Scrub(context.Background()) // which cannot mend that
			replaced, err := w.Ledger.Safeguard(context.Background())
			w.must("safeguarding", err)
			if !replaced {
				t.Error("nothing was replaced")
			}
			w.mustOpenWithoutIndex()
			w.must("healing", w.heal())
		})
	}
}

func TestMountReplacesMissingCheckpointsUnasked(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		w := withMetadata(t)
		for _, name := range w.segmentsOf(format.KindCheckpoint) {
			w.Nodes[1].Delete(name)
			w.Nodes[2].Delete(name)
		}
		w.mustNeedIndex()
		w.Options.Manual = false
		w.must("mounting", w.mount())
		time.Sleep(2 * time.Second) // of the test's own clock
		w.mustOpenWithoutIndex()
		w.Kill()
	})
}

func TestLostCopyOfTheKeysIsReplaced(t *testing.T) {
	t.Parallel()
	w := withMetadata(t)
	for round := range 3 { // so that neither of the first two is left
		w.spoilFirstStripe(w.segmentsOf(format.KindKeys)[0])
		w.must(fmt.Sprint("mounting in round ", round), w.mount())
		_, err := w.Ledger.Safeguard(context.Background())
		w.must("safeguarding", errors.Join(err, w.commit(), w.compact(), w.unmount()))
	}
	w.must("mounting", w.mount())
	w.mustOpenWithoutIndex()
}

// Every node has a bad sector in one frame, but each in another stripe.
func TestBadSectorsCostBlocksAndNotFrames(t *testing.T) {
	w := staged(t, three)
	w.must("filling", errors.Join(w.store(2, 0, bulk), w.unmount()))
	name := w.segmentsOf(format.KindData)[0]
	size := len(w.Nodes[0].Files()[name])
	for i, n := range w.Nodes {
		at := size * (i + 1) / 4
		n.SetBadRange(name, at, at+512)
	}
	w.must("reading around them", w.mount())
	found, err := w.repairer().Scrub(context.Background())
	w.must("scrubbing", err)
	if found.RepairedBlocks == 0 || len(found.Unsolved) > 0 {
		t.Errorf("the scrub finds %+v", found)
	}
}
