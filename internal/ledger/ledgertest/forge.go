package ledgertest

import (
	"context"
	"slices"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/lrc"
)

// Forge returns the files with which one node would claim a newer state of its
// volume: an empty one, with a checkpoint, under keys of its own and a layout
// without random rows that it can decode alone. own is its true identity file.
// With keep, the forged roster also names the true generation.
func Forge(t testing.TB, own []byte, keep bool) map[string][]byte {
	t.Helper()
	mirror := lrc.Layout{Local: lrc.MDS, Nodes: 2, GroupData: 1, GroupParity: 1, Dimension: 1, Watched: lrc.WatchAny}
	r := NewWith(t, mirror, ledger.Options{Manual: true})
	r.must(r.Ledger.Compact(context.Background(), nil))
	scheme := r.Fleet.Newest()
	r.Close()
	files := r.Nodes[0].Files()
	keys := format.KeysFrom(files[scheme.KeySegment().String()][scheme.FirstFrame()+format.FrameHeaderSize:])

	id, err := format.ParseIdentity(own)
	r.must(err)
	forged, err := format.ParseIdentity(files[format.IdentityName])
	r.must(err)
	roster := forged.Roster
	roster.Generations[0].Members = []format.NodeID{id.Node, id.Node + 100}
	if keep {
		roster.Generations = slices.Concat(id.Roster.Generations, roster.Generations)
	}
	roster.MACs = slices.Repeat([]format.MAC{keys.RosterMAC(id.Volume, roster)}, len(roster.Generations))
	id.Roster = roster
	files[format.IdentityName] = id.Bytes()

	scheme.Volume, scheme.Generation = id.Volume, roster.Generations[len(roster.Generations)-1]
	for name, content := range files {
		if segment, ok := format.ParseSegmentName(name); ok {
			copy(content, scheme.SegmentHeader(segment))
		}
	}
	return files
}
