package piece

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
)

func layoutOf(local lrc.Local, nodes, data, parity, dimension, held, repairs int, watched lrc.Watched) lrc.Layout {
	return lrc.Layout{
		Local: local, Nodes: nodes, GroupData: data, GroupParity: parity, Dimension: dimension,
		ExposedNodes: held, ExposedRepairs: repairs, Watched: watched,
	}
}

var (
	three      = layoutOf(lrc.MDS, 3, 2, 1, 2, 1, 0, lrc.WatchAny)
	twoRepairs = layoutOf(lrc.MDS, 6, 1, 1, 3, 0, 2, lrc.WatchAny)
	secureMSR  = layoutOf(lrc.Zigzag, 5, 3, 2, 3, 1, 1, lrc.WatchData)
	twoOfFour  = layoutOf(lrc.Zigzag, 6, 4, 2, 4, 0, 2, lrc.WatchData)
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newVolume returns a closed volume that has a few commits, and enough frames of bulk
// data for each node to have had every role.
func newVolume(t testing.TB, layout lrc.Layout) *ledgertest.Rig {
	t.Helper()
	return newVolumeIn(t, format.Version, layout)
}

func newVolumeIn(t testing.TB, version int, layout lrc.Layout) *ledgertest.Rig {
	t.Helper()
	rig := ledgertest.On(t, ledgertest.Nodes(0, layout.Nodes), ledger.Options{Manual: true})
	rig.Format = version
	rig.Create(layout)
	_, err := rig.Store.Write(format.KindData, slices.Repeat([][]byte{make([]byte, 5000)}, layout.GroupData+layout.GroupParity))
	check(t, err)
	commit(t, rig)
	commit(t, rig)
	rig.Close()
	return rig
}

func commit(t testing.TB, rig *ledgertest.Rig) {
	t.Helper()
	check(t, rig.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
		tx.Put(fmt.Sprint("key", rig.Rand.Uint64()), []byte("value"))
		return nil
	}))
	check(t, rig.Ledger.Sync())
}

func give(t testing.TB, n *nodetest.Mem, target int, trusted bool) ([]byte, error) {
	t.Helper()
	h, err := Open(n, format.NodeID(target), trusted)
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	err = h.Write(t.Context(), &out)
	return out.Bytes(), err
}

// piecesFor returns a trusted piece from each other node of the target's group.
func piecesFor(t testing.TB, layout lrc.Layout, nodes []*nodetest.Mem, target int) (pieces [][]byte) {
	t.Helper()
	code, err := lrc.New(layout)
	check(t, err)
	for _, i := range code.GroupNodes(code.Group(target)).Without(target).Nodes() {
		piece, err := give(t, nodes[i], target, true)
		check(t, err)
		pieces = append(pieces, piece)
	}
	return pieces
}

func sources(pieces [][]byte) (list []Source) {
	for i, piece := range pieces {
		list = append(list, Source{fmt.Sprint("piece", i), bytes.NewReader(piece)})
	}
	return list
}

// rebuild builds a new node, and requires that a failure leaves it empty.
func rebuild(t testing.TB, pieces [][]byte, o Options) (*nodetest.Mem, Result, error) {
	t.Helper()
	n := nodetest.NewMem("new")
	result, err := Rebuild(t.Context(), n, sources(pieces), o)
	if left := len(n.Files()); err != nil && left > 0 {
		t.Fatalf("%d files are left after %v", left, err)
	}
	return n, result, err
}

func segmentsOf(n *nodetest.Mem) map[string][]byte {
	files := n.Files()
	maps.DeleteFunc(files, func(name string, _ []byte) bool {
		_, ok := format.ParseSegmentName(name)
		return !ok
	})
	return files
}

func sameSegments(a, b *nodetest.Mem) bool {
	return len(segmentsOf(a)) > 0 && maps.EqualFunc(segmentsOf(a), segmentsOf(b), bytes.Equal)
}

// largest returns the longest segment of a kind.
func largest(n *nodetest.Mem, kind format.Kind) (name string, data []byte) {
	for file, content := range n.Files() {
		if id, ok := format.ParseSegmentName(file); ok && id.Kind == kind && len(content) > len(data) {
			name, data = file, content
		}
	}
	return name, data
}

func identityOf(t testing.TB, n *nodetest.Mem) *format.Identity {
	t.Helper()
	identity, err := identify(n)
	check(t, err)
	return identity
}
