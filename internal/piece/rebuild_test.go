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
	"github.com/lrcfs/lrcfs/repair"
)

func TestEveryNodeComesBackByteForByte(t *testing.T) {
	for i, layout := range []lrc.Layout{
		three, twoRepairs, ledgertest.Default,
		layoutOf(lrc.MDS, 11, 4, 2, 6, 1, 0, lrc.WatchAny),
		layoutOf(lrc.Zigzag, 8, 3, 2, 4, 0, 1, lrc.WatchData),
		layoutOf(lrc.Zigzag, 6, 3, 3, 3, 1, 0, lrc.WatchAny),
		layoutOf(lrc.Paired, 9, 3, 2, 5, 1, 1, lrc.WatchAny),
		layoutOf(lrc.Paired, 5, 2, 3, 2, 0, 1, lrc.WatchAny),
	} {
		rig := newVolumeIn(t, 1+min(i%4, 1), layout)
		for target, lost := range rig.Nodes {
			pieces := piecesFor(t, layout, rig.Nodes, target)
			rig.Rand.Shuffle(len(pieces), func(i, j int) { pieces[i], pieces[j] = pieces[j], pieces[i] })
			n, result, err := rebuild(t, pieces, Options{})
			check(t, err)
			if !sameSegments(n.Crash(rig.Rand), lost) || result.Partial || int(result.Node) != target {
				t.Fatalf("%v: node %d differs; %+v", layout, target, result)
			}
			was, _ := identityOf(t, lost).Peer(result.Node)
			identity := identityOf(t, n)
			if now, _ := identity.Peer(result.Node); now.Incarnation != was.Incarnation+1 || identity.Since != format.Never || identity.Scrubbed != 0 {
				t.Fatalf("%v: node %d has the identity %+v", layout, target, identity)
			}
		}
	}
}

func TestEveryDamageToAPieceIsFound(t *testing.T) {
	rig := newVolume(t, three)
	pieces := piecesFor(t, three, rig.Nodes, 0)
	whole := pieces[1]
	// Every byte of the head and of the end, and a sample of the rest.
	for at := 0; at < len(whole); at++ {
		if at > 600 && at < len(whole)-20 && at%211 != 0 {
			continue
		}
		flipped := bytes.Clone(whole)
		flipped[at] ^= 1 << (at % 8)
		for _, bad := range [][]byte{flipped, whole[:at]} {
			if _, _, err := rebuild(t, [][]byte{pieces[0], bad}, Options{Partial: at%2 == 0}); err == nil || !strings.Contains(err.Error(), `"piece1"`) {
				t.Fatalf("damage at byte %d of %d: %v", at, len(whole), err)
			}
		}
	}
	if _, _, err := rebuild(t, [][]byte{pieces[0], append(whole, 0)}, Options{}); err == nil {
		t.Error("a byte after the end went unnoticed")
	}
}

func TestPiecesThatDoNotBelongTogether(t *testing.T) {
	rig := newVolume(t, three)
	good := piecesFor(t, three, rig.Nodes, 0)
	check(t, rig.Open())
	commit(t, rig)
	rig.Close()
	for why, pieces := range map[string][][]byte{
		"no pieces":              nil,
		"no piece from node 2":   {good[0]},
		"from the same node":     {good[0], good[1], good[0]},
		"is for node 1":          {good[0], piecesFor(t, three, rig.Nodes, 1)[1]},
		"from different volumes": {good[0], piecesFor(t, three, newVolume(t, three).Nodes, 0)[1]},
		"has less of segment":    {good[0], piecesFor(t, three, rig.Nodes, 0)[1]},
	} {
		if _, _, err := rebuild(t, pieces, Options{}); err == nil || !strings.Contains(err.Error(), why) {
			t.Errorf("got %v, want %q", err, why)
		}
	}
}

func TestALaterFormatIsNotCalledDamage(t *testing.T) {
	var out bytes.Buffer
	w := newWriter(&out)
	w.write([]byte(magic), []byte{0, version + 1, 0, 0, 0, 1, 'x'})
	w.writeSum()
	_, _, err := rebuild(t, [][]byte{out.Bytes()}, Options{})
	if _, ok := errors.AsType[*format.VersionError](err); !ok {
		t.Error(err)
	}
}

func TestUnevenHelpersGiveAPartThatTheVolumeCompletes(t *testing.T) {
	edit := func(change func([]byte) []byte) func(*nodetest.Mem) {
		return func(n *nodetest.Mem) {
			name, data := largest(n, format.KindJournal)
			n.SetFile(name, change(data))
		}
	}
	for name, test := range map[string]struct {
		spoil  func(*nodetest.Mem)
		helper error
	}{
		"a lost file": {func(n *nodetest.Mem) {
			name, _ := largest(n, format.KindJournal)
			n.Delete(name)
		}, nil},
		"a short file": {edit(func(b []byte) []byte { return b[:len(b)-1] }), nil},
		"a bad block": {edit(func(b []byte) []byte {
			b[len(b)-100] ^= 1
			return b
		}), ErrDamaged},
		"a bad header": {edit(func(b []byte) []byte {
			b[bytes.LastIndex(b, []byte(format.FrameMagic))+9] ^= 1
			return b
		}), ErrDamaged},
	} {
		t.Run(name, func(t *testing.T) {
			rig := newVolume(t, ledgertest.Default)
			pieces, lost, spoilt := piecesFor(t, ledgertest.Default, rig.Nodes, 3), rig.Nodes[3], rig.Nodes[1].Clone()
			test.spoil(spoilt)
			var err error
			if pieces[1], err = give(t, spoilt, 3, true); !errors.Is(err, test.helper) {
				t.Fatalf("the helper said %v", err)
			}
			if _, _, err := rebuild(t, pieces, Options{}); !errors.Is(err, ErrUneven) || !strings.Contains(err.Error(), "from node 1") {
				t.Fatal(err)
			}
			n, result, err := rebuild(t, pieces, Options{Partial: true})
			check(t, err)
			if !result.Partial || sameSegments(n, lost) {
				t.Fatalf("%+v", result)
			}
			for name, data := range segmentsOf(n) {
				if !bytes.HasPrefix(lost.Files()[name], data) {
					t.Fatalf("%s is wrong", name)
				}
			}

			rig.Nodes[3] = n
			check(t, rig.Open())
			if report := rig.Fleet.Report(); report.Nodes[3].Backlog == 0 {
				t.Fatalf("the node looks whole: %+v", report.Nodes[3])
			}
			_, err = repair.New(rig.Fleet, rig.Store, repair.Options{}).Repair(t.Context())
			check(t, err)
			if !sameSegments(n, lost) || identityOf(t, n).Since != 0 {
				t.Error("the volume did not complete the node")
			}
		})
	}
}

func TestAScrubFindsWhatALyingHelperCaused(t *testing.T) {
	rig := newVolume(t, ledgertest.Default)
	pieces, lost := piecesFor(t, ledgertest.Default, rig.Nodes, 3), rig.Nodes[3]
	liar := rig.Nodes[0].Clone()
	h, err := Open(liar, 3, true)
	check(t, err)
	name, data := largest(liar, format.KindJournal)
	id, _ := format.ParseSegmentName(name)
	g, first := h.recipe.Geometry(id.Kind), h.recipe.FirstFrame()
	header, err := format.ParseHeader(data[first:], id, first, g)
	check(t, err)
	run := g.Runs(header.Frame, h.recipe.rowsFrom(0, header.Frame), data[int(first)+g.Header:])[0]
	run.Block(0)[0] ^= 1
	run.SetCRC(0)
	liar.SetFile(name, data)
	pieces[0], err = give(t, liar, 3, true)
	check(t, err)

	rig.Nodes[3], _, err = rebuild(t, pieces, Options{})
	check(t, err)
	check(t, rig.Open())
	found, err := repair.New(rig.Fleet, rig.Store, repair.Options{}).Scrub(t.Context())
	check(t, err)
	if found.RepairedBlocks != 1 || !sameSegments(rig.Nodes[3], lost) {
		t.Errorf("the scrub found %+v", found)
	}
}

func TestAFailureOrPowerCutAtAnyCallLeavesNoNodeThatLooksWhole(t *testing.T) {
	rig := newVolume(t, secureMSR)
	wantPiece(t, rig.Nodes[1], 0, false)
	pieces := piecesFor(t, secureMSR, rig.Nodes, 0)
	for failing := 1; ; failing++ {
		n, calls := nodetest.NewMem("new"), 0
		n.SetHook(func(nodetest.Op) error {
			if cut := n.Crash(rig.Rand); cut.Files()[format.IdentityName] != nil && !sameSegments(cut, rig.Nodes[0]) {
				t.Errorf("a power cut at call %d leaves a node with a part of its files", calls)
			}
			calls++
			if calls == failing {
				return syscall.ENOSPC
			}
			return nil
		})
		_, err := Rebuild(t.Context(), n, sources(pieces), Options{})
		n.SetHook(nil)
		if calls < failing {
			check(t, err)
			wantRefusal(t, n, 2, "already given for node 0")
			return
		}
		if !errors.Is(err, syscall.ENOSPC) || len(n.Files()) > 0 {
			t.Fatalf("call %d failed: error %v, and %d files are left", failing, err, len(n.Files()))
		}
	}
}

func TestOnlyAVacantDirectoryIsUsed(t *testing.T) {
	rig := newVolume(t, three)
	pieces, nameless, cluttered := piecesFor(t, three, rig.Nodes, 0), rig.Nodes[2].Clone(), nodetest.NewMem("new")
	nameless.Delete(format.IdentityName)
	for _, n := range []*nodetest.Mem{rig.Nodes[1], nameless} {
		before := n.Clone()
		if _, err := Rebuild(t.Context(), n, sources(pieces), Options{}); err == nil || !sameSegments(n, before) {
			t.Errorf("%s: %v", n.Location(), err)
		}
	}
	cluttered.SetFile(".DS_Store", []byte("kept"))
	_, err := Rebuild(t.Context(), cluttered, sources(pieces), Options{})
	check(t, err)
	if !slices.Equal(cluttered.Files()[".DS_Store"], []byte("kept")) {
		t.Error("another's file was touched")
	}
}
