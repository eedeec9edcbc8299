package stripe_test

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
)

// Any two of three nodes decode, and one learns nothing.
var twoOfThree = lrc.Layout{
	Local: lrc.MDS, Nodes: 3, GroupData: 2, GroupParity: 1, Dimension: 2, ExposedNodes: 1, Watched: lrc.WatchAny,
}

// generations is a volume of one object, whose generation a test changes.
type generations struct {
	*ledgertest.Rig
	t    *testing.T
	data []byte
}

func newGenerations(t *testing.T, layout lrc.Layout) *generations {
	return newGenerationsIn(t, format.Version, nil, layout)
}

func newGenerationsIn(t *testing.T, version int, passphrase []byte, layout lrc.Layout) *generations {
	rig := ledgertest.On(t, ledgertest.Nodes(0, layout.Nodes), ledger.Options{Manual: true})
	rig.Format, rig.Passphrase = version, passphrase
	rig.Create(layout)
	g := &generations{rig, t, bytes.Repeat([]byte("the secret "), 30_000)}
	g.write(1, g.data)
	g.must(g.Ledger.Sync())
	return g
}

func (g *generations) must(err error) {
	g.t.Helper()
	if err != nil {
		g.t.Fatal(err)
	}
}

func (g *generations) write(object uint64, data []byte) {
	g.must(g.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
		_, err := tx.Write(object, 0, data)
		return err
	}))
}

func (g *generations) verify() {
	g.t.Helper()
	got := make([]byte, len(g.data))
	_, err := g.Ledger.Read(ledger.Live, 1, 0, got, func(*ledger.Reader) (int64, error) { return int64(len(got)), nil })
	g.must(err)
	if !bytes.Equal(got, g.data) {
		g.t.Fatal("the object differs")
	}
}

// copyTo begins a generation on the given nodes, and copies everything there.
func (g *generations) copyTo(nodes []*nodetest.Mem) {
	g.t.Helper()
	var locations []string
	for _, n := range nodes {
		locations = append(locations, n.Location())
		if !slices.Contains(g.Nodes, n) {
			g.Nodes = append(g.Nodes, n)
			g.Fleet.Include([]node.Node{n})
		}
	}
	ids, err := g.Fleet.Enlist(locations)
	g.must(errors.Join(err, g.Ledger.Shed(g.t.Context())))
	g.must(g.Store.Begin(g.Fleet.Newest().Layout, ids))
	g.must(g.Ledger.Migrate(g.t.Context(), nil))
}

func (g *generations) refresh() {
	g.t.Helper()
	g.copyTo(g.Nodes)
	g.must(errors.Join(g.Store.Retire(), g.Fleet.Purge()))
}

// dataOn returns a node's shares of file data.
func dataOn(n *nodetest.Mem) (shares []byte) {
	files := n.Files()
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if id, _ := format.ParseSegmentName(name); id.Kind == format.KindData {
			shares = append(shares, files[name]...)
		}
	}
	return shares
}

func TestRefreshReplacesTheKeysAndKeepsTheFormat(t *testing.T) {
	for version := 1; version <= format.Version; version++ {
		g := newGenerationsIn(t, version, nil, twoOfThree)
		oldIndexKey := g.Store.IndexKey()
		g.copyTo(g.Nodes)
		both := g.Fleet.Roster()
		g.must(errors.Join(g.Store.Retire(), g.Fleet.Purge()))
		g.Reopen()
		g.verify()
		// One roster has a MAC under each generation's header key.
		if both.MACs[0] == both.MACs[1] || g.Store.IndexKey() == oldIndexKey {
			t.Errorf("format %d: an old key is still in use", version)
		}
		if old, now := both.Generations[0].Features, g.Fleet.Newest().Features; now != old || now.Format() != version {
			t.Errorf("format %d: the features went from %b to %b", version, old, now)
		}
	}
}

// decodeAsThief combines bytes of two nodes' files, with no regard for headers or tags.
func (g *generations) decodeAsThief(i int, a []byte, k int, b []byte) []byte {
	code, n := g.Fleet.Newest().Code, min(len(a), len(b))&^63 // the kernels take whole blocks
	plan, err := code.Decoder(code.RowsOf(lrc.Set(0).With(i).With(k)), []int{0})
	g.must(err)
	rows, out := make([][]byte, len(g.Nodes)), make([]byte, n)
	rows[i], rows[k] = a[:n], b[:n]
	plan.Apply(rows, [][]byte{out})
	return out
}

// It takes format 1, so that the coding alone has to keep them apart.
func TestSharesFromBeforeAndAfterRefreshDoNotCombine(t *testing.T) {
	g := newGenerationsIn(t, 1, nil, twoOfThree)
	shares := func() (all [][]byte) {
		for _, n := range g.Nodes {
			all = append(all, dataOn(n))
		}
		return all
	}
	reveal := func(one, other [][]byte) bool {
		for i, a := range one {
			for k, b := range other {
				if i != k && bytes.Contains(g.decodeAsThief(i, a, k, b), g.data[:33]) {
					return true
				}
			}
		}
		return false
	}
	before, stolen := shares(), g.Nodes[0].Clone()
	g.refresh()
	after := shares()
	if !reveal(before, before) || !reveal(after, after) || len(before[0]) != len(after[0]) {
		t.Fatal("the test cannot combine even shares that belong together")
	}
	if reveal(before, after) {
		t.Error("old shares and new ones give the plain text")
	}
	g.Close()
	if ledgertest.On(t, []*nodetest.Mem{stolen, g.Nodes[1]}, ledger.Options{ReadOnly: true}).Open() == nil {
		t.Error("an old node and a new one open the volume")
	}
}

// It takes format 1, where the bytes can be seen with no key.
func TestRefreshPurgesWhatWasDeleted(t *testing.T) {
	g := newGenerationsIn(t, 1, nil, twoOfThree)
	doomed := bytes.Repeat([]byte("deleted "), 500)
	punch := func(object uint64) {
		g.must(g.Ledger.Update(ledger.Need{Frees: true}, func(tx *ledger.Tx) error {
			_, err := tx.Punch(object, 0, ledger.MaxObjectSize)
			return err
		}))
	}
	decodable := func() bool {
		for name, a := range g.Nodes[0].Files() {
			if bytes.Contains(g.decodeAsThief(0, a, 1, g.Nodes[1].Files()[name]), doomed[:24]) {
				return true
			}
		}
		return false
	}
	g.write(2, doomed)
	g.must(g.Ledger.CreateSnapshot("s"))
	punch(2)
	g.must(g.Ledger.DeleteSnapshot("s"))
	if !decodable() {
		t.Fatal("the test cannot find the bytes even before the refresh")
	}
	// These are still in memory, in one pending frame with bytes that stay.
	g.write(3, doomed)
	g.write(4, []byte("kept"))
	punch(3)
	g.refresh()
	if decodable() {
		t.Error("deleted bytes are still on the nodes")
	}
}

func TestRetireIsRecordedBeforeOldNodesGo(t *testing.T) {
	g := newGenerations(t, twoOfThree)
	nodes := ledgertest.Nodes(3, 3)
	g.copyTo(nodes)
	for _, n := range nodes[1:] {
		n.SetHook(func(op nodetest.Op) error {
			if op.Kind == nodetest.OpPut {
				return syscall.ENOSPC
			}
			return nil
		})
	}
	for range 2 {
		if err := g.Store.Retire(); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("with one node of three: %v", err)
		}
	}
	nodes[1].SetHook(nil)
	nodes[2].SetHook(nil)
	g.must(errors.Join(g.Store.Retire(), g.Fleet.Dismiss(), g.Fleet.Purge()))
	g.Kill()
	g.Nodes = nodes[1:]
	g.must(g.Open())
	g.verify()
}

func TestLeavingNodesKeepTheirFilesToTheEnd(t *testing.T) {
	g := newGenerations(t, twoOfThree)
	leaving, had := g.Nodes[0], dataOn(g.Nodes[0])
	g.copyTo(append(slices.Clone(g.Nodes[1:]), ledgertest.Nodes(3, 1)...))
	if !bytes.Equal(dataOn(leaving), had) {
		t.Error("the node was emptied before the end")
	}
	g.must(errors.Join(g.Store.Retire(), g.Fleet.Dismiss()))
	for range 20 {
		if files := leaving.Crash(g.Rand).Files(); len(files) > 1 || len(files) == 1 && files[format.IdentityName] == nil {
			t.Fatalf("a power cut brings back %q", slices.Sorted(maps.Keys(files)))
		}
	}
}

func TestPurgeVouchesForEveryNode(t *testing.T) {
	g := newGenerations(t, twoOfThree)
	oldKeys := g.Fleet.Newest().KeySegment().String()
	g.copyTo(g.Nodes)
	g.must(g.Store.Retire())
	g.Nodes[2].SetHook(func(op nodetest.Op) error {
		if op.Kind == nodetest.OpRemove {
			return syscall.EIO
		}
		return nil
	})
	if _, _, err := g.Fleet.Sweep(false); err == nil { // as the daemon might, just before
		t.Fatal("the sweep did not fail")
	}
	g.Nodes[2].SetOffline(true)
	if g.Fleet.Purge() == nil {
		t.Fatal("a node that is away has the old keys, and that went unsaid")
	}
	g.Nodes[2].SetHook(nil)
	g.Nodes[2].SetOffline(false)
	g.Fleet.Probe(t.Context())
	g.must(errors.Join(g.Store.Retire(), g.Fleet.Purge()))
	for range 20 {
		if g.Nodes[2].Crash(g.Rand).Files()[oldKeys] != nil {
			t.Fatal("a power cut brings back the old keys")
		}
	}
}
