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
	r := On(t, Nodes(0, mirror.Nodes), ledger.Options{Manual: true})
	id, err := format.ParseIdentity(own)
	r.must(err)
	r.Format = id.Roster.Generations[0].Format()
	r.Create(mirror)
	r.must(r.Ledger.Compact(context.Background(), nil))
	scheme := r.Fleet.Newest()
	r.Close()
	files := r.Nodes[0].Files()
	forged, err := format.ParseIdentity(files[format.IdentityName])
	r.must(err)
	roster := forged.Roster

	scheme.Volume, scheme.Members = id.Volume, []format.NodeID{id.Node, id.Node + 100}
	g := scheme.Geometry(format.KindKeys)
	block := files[scheme.KeySegment().String()][g.RunOffset(scheme.KeyFrame(scheme.KeySegment()), 0):][:g.Block]
	keys := format.KeysFrom(block)
	if scheme.Has(format.Cipher) {
		keys = scheme.KeysOfStripe([][]byte{block}).WithNewDataKey()
		roster.Wrapped = []format.WrappedKey{keys.Wrap(format.Passkey{})}
	}
	roster.Generations = []format.Generation{scheme.Generation}
	if keep {
		roster.Generations = slices.Concat(id.Roster.Generations, roster.Generations)
		roster.Wrapped = slices.Concat(id.Roster.Wrapped, roster.Wrapped)
	}
	roster.MACs = slices.Repeat([]format.MAC{keys.RosterMAC(id.Volume, roster)}, len(roster.Generations))
	id.Roster = roster
	files[format.IdentityName] = id.Bytes()

	for name, content := range files {
		if segment, ok := format.ParseSegmentName(name); ok {
			r.must(resign(scheme, keys, segment, content))
		}
	}
	return files
}

// resign makes a segment's file pass as one of the given generation.
func resign(scheme *format.Scheme, keys *format.Keys, id format.SegmentID, file []byte) error {
	g := scheme.Geometry(id.Kind)
	for offset := copy(file, scheme.SegmentHeader(id)); offset < len(file); {
		h, err := format.ParseHeader(file[offset:], id, uint32(offset), g)
		if err != nil {
			return err
		}
		keys.Sign(h).Append(file[offset:offset])
		offset = int(g.End(h.Frame))
	}
	return nil
}
