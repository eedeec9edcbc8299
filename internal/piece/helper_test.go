package piece

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
)

// The audit vouches for the rows that the repairer picks. Whatever else a helper
// stores may change without changing a byte of its piece.
func TestAPieceDependsOnlyOnTheGrantedRows(t *testing.T) {
	rig := newVolume(t, ledgertest.Default)
	for target := range 3 {
		for _, n := range slices.Delete(slices.Clone(rig.Nodes[:5]), target, target+1) {
			want, err := give(t, n, target, true)
			check(t, err)
			altered := n.Clone()
			h, err := Open(altered, format.NodeID(target), true)
			check(t, err)
			if rows := h.recipe.rowsFrom(h.head.helper.Node, format.Frame{}); len(rows) != 2 {
				t.Fatalf("%s sends the rows %v for node %d, want two of its four", n.Location(), rows, target)
			}
			for name, data := range segmentsOf(n) {
				wipeOtherRows(t, h, name, data)
				altered.SetFile(name, data)
			}
			if got, err := give(t, altered, target, true); err != nil || sameSegments(n, altered) || !bytes.Equal(got, want) {
				t.Errorf("the piece of %s for node %d shows other rows; error %v", n.Location(), target, err)
			}
		}
	}
}

func wipeOtherRows(t *testing.T, h *Helper, name string, data []byte) {
	t.Helper()
	id, _ := format.ParseSegmentName(name)
	g, helper := h.recipe.Geometry(id.Kind), h.head.helper.Node
	for offset := int64(h.recipe.FirstFrame()); offset < int64(len(data)); {
		header, err := format.ParseHeader(data[offset:], id, uint32(offset), g)
		check(t, err)
		for _, row := range h.recipe.Deal(header.Frame).Rows(lrc.Set(0).With(h.recipe.Position(helper))) {
			if !slices.Contains(h.recipe.rowsFrom(helper, header.Frame), row) {
				clear(data[g.RunOffset(header.Frame, row):][:g.RunSize(header.Frame)])
			}
		}
		offset = g.End(header.Frame)
	}
}

func wantRefusal(t *testing.T, n *nodetest.Mem, target int, why string) {
	t.Helper()
	if _, err := give(t, n, target, false); !errors.Is(err, ErrUnprotected) || !strings.Contains(err.Error(), why) {
		t.Errorf("the piece of %s for node %d: %v, want a refusal with %q", n.Location(), target, err, why)
	}
}

func wantPiece(t *testing.T, n *nodetest.Mem, target int, trusted bool) {
	t.Helper()
	_, err := give(t, n, target, trusted)
	check(t, err)
}

func TestUnprotectedRepairsNeedTrust(t *testing.T) {
	n := newVolume(t, three).Nodes[1]
	wantRefusal(t, n, 0, "exposed_repairs is 0")
	wantPiece(t, n, 0, true)

	n = newVolume(t, secureMSR).Nodes[1]
	wantRefusal(t, n, 3, "parity node")
	wantPiece(t, n, 3, true)
	wantPiece(t, n, 2, true)
	if n.Files()[format.ServedName] != nil {
		t.Error("a refused or trusted piece was recorded")
	}
}

func TestDistinctNodesAreCountedAcrossPowerCuts(t *testing.T) {
	rig := newVolume(t, twoOfFour)
	n := rig.Nodes[4]
	for _, target := range []int{2, 2, 0, 2} {
		_, err := Open(n, format.NodeID(target), false) // no byte has gone out yet
		check(t, err)
		n = n.Crash(rig.Rand)
	}
	wantRefusal(t, n, 1, "already given for nodes 0, 2")
	wantPiece(t, n, 1, true)
	wantPiece(t, n, 0, false)
}

func TestOnlyOneParityRepairIsGivenWhereOneIsProtected(t *testing.T) {
	n := newVolume(t, layoutOf(lrc.Paired, 5, 3, 2, 3, 0, 2, lrc.WatchOneParity)).Nodes[1]
	wantPiece(t, n, 3, false)
	wantRefusal(t, n, 4, "already given for parity node 3")
	wantPiece(t, n, 3, false)
	wantPiece(t, n, 0, false)
}

func TestNoPieceWithoutASoundRecord(t *testing.T) {
	n := newVolume(t, secureMSR).Nodes[1]
	n.SetHook(func(op nodetest.Op) error {
		if op.Kind.Mutates() {
			return syscall.EROFS
		}
		return nil
	})
	if _, err := give(t, n, 0, false); !errors.Is(err, syscall.EROFS) {
		t.Errorf("from a read-only node: %v", err)
	}
	wantPiece(t, n, 0, true)

	n.SetHook(nil)
	wantPiece(t, n, 0, false)
	n.SetFile(format.ServedName, n.Files()[format.ServedName][1:])
	wantRefusal(t, n, 2, "no longer tells")
	wantPiece(t, n, 2, true)
}

func TestANewGenerationStartsTheCountAnew(t *testing.T) {
	rig := newVolume(t, secureMSR)
	wantPiece(t, rig.Nodes[1], 0, false)
	old := piecesFor(t, secureMSR, rig.Nodes, 0)

	check(t, rig.Open())
	check(t, rig.Store.Begin(secureMSR, rig.Fleet.Newest().Members))
	if _, err := give(t, rig.Nodes[1].Clone(), 2, true); err == nil || !strings.Contains(err.Error(), "under way") {
		t.Errorf("during a refresh: %v", err)
	}
	check(t, rig.Ledger.Migrate(t.Context(), func(int64, int64) {}))
	check(t, rig.Store.Retire())
	rig.Close()

	wantPiece(t, rig.Nodes[1], 2, false)
	wantRefusal(t, rig.Nodes[1], 0, "already given for node 2")
	mixed := slices.Concat(piecesFor(t, secureMSR, rig.Nodes, 0)[:3], old[3:])
	if _, _, err := rebuild(t, mixed, Options{Partial: true}); err == nil || !strings.Contains(err.Error(), "refreshed between") {
		t.Errorf("pieces of two generations: %v", err)
	}
}

func TestTheVolumeSharesTheRecordsOfItsGroups(t *testing.T) {
	rig := newVolume(t, twoRepairs)
	wantPiece(t, rig.Nodes[0], 1, false)
	wantPiece(t, rig.Nodes[2], 3, false)
	rig.Nodes[5].SetFile(format.ServedName, []byte("rot"))
	check(t, rig.Open())
	rig.Nodes[0].SetHook(func(op nodetest.Op) error {
		if op == (nodetest.Op{Kind: nodetest.OpRead, Name: format.ServedName}) {
			return syscall.EIO
		}
		return nil
	})
	if err := rig.Fleet.ShareServed(); !errors.Is(err, syscall.EIO) {
		t.Errorf("with a record that cannot be read: %v", err)
	}
	rig.Nodes[0].SetHook(nil)
	check(t, rig.Fleet.ShareServed())
	rig.Close()
	wantRefusal(t, rig.Nodes[5], 4, "already given for nodes 1, 3")
	wantRefusal(t, rig.Nodes[1], 0, "already given for nodes 1, 3")
	wantPiece(t, rig.Nodes[0], 1, false)
}

func TestAnEmptiedHelperGivesNoPiece(t *testing.T) {
	n := newVolume(t, three).Nodes[1]
	for name := range segmentsOf(n) {
		n.Delete(name)
	}
	if _, err := give(t, n, 0, true); err == nil || !strings.Contains(err.Error(), "needs repair itself") {
		t.Error(err)
	}
}
