package crash

import (
	"testing"

	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
)

// bulk is too much to go inline in a commit.
const bulk = 270 << 10

type step struct {
	name string
	run  func(*world) error
}

// A workload is steps, and the nodes to run them on.
type workload struct {
	name      string
	format    int // at the start
	layout    lrc.Layout
	nodes     int // those beyond the layout's start empty
	objects   int // how many of the nodes cannot append
	tolerance int
	// Unless the run is exhaustive, one I/O in so many gets a cut, or a fault.
	cutEvery, faultEvery int
	steps                []step
}

var workloads = []workload{
	{"three", 2, three, 3, 0, 1, 1, 1, everyday},
	{"object stores", 2, three, 3, 2, 1, 11, 17, everyday},
	{"refresh", 2, three, 3, 0, 1, 1, 5, reshaping(three, 0)},
	{"reshape", 2, three, 7, 1, 1, 11, 17, reshaping(five, 2)},
	{"full frames", 2, three, 3, 0, 1, 11, 11, fullFrames},
	{"default", 2, ledgertest.Default, 10, 0, 3, 37, 79, everyday},
	{"default refresh", 2, ledgertest.Default, 10, 1, 3, 61, 97, reshaping(ledgertest.Default, 0)},
	{"format 1", 1, three, 3, 0, 1, 5, 7, everyday},
	{"upgrade", 1, three, 3, 0, 1, 1, 5, reshaping(three, 0)},
}

func (wl workload) start(t *testing.T, seed uint64) *world {
	t.Helper()
	nodes := ledgertest.Nodes(0, wl.nodes)
	for _, n := range nodes[len(nodes)-wl.objects:] {
		n.SetAppends(false)
	}
	return newWorldIn(t, wl.format, wl.layout, nodes, seed)
}

// tries reports whether the n-th I/O is one to try.
func tries(n, every int) bool { return *exhaustive || (n+int(*firstSeed))%every == 0 }

func store(object uint64, off, size int) func(*world) error {
	return func(w *world) error { return w.store(object, off, size) }
}

func remove(object uint64) func(*world) error {
	return func(w *world) error { return w.remove(object) }
}

func remount(w *world) error {
	if w.Ledger != nil { // an earlier try may have got this far
		if err := w.put("unmount"); err != nil {
			return err
		}
		if err := w.acknowledge(w.unmount()); err != nil {
			return err
		}
	}
	return w.mount()
}

var everyday = []step{
	{"a commit", (*world).commit},
	{"a small file", store(1, 0, 9000)},
	{"a snapshot", func(w *world) error { return w.snapshot("first") }},
	{"an overwrite", store(1, 3000, 2000)},
	{"bulk data", store(2, 0, bulk)},
	{"an overwrite of it", store(2, 20_000, 100_000)},
	{"a compaction", (*world).compact},
	{"a removal", remove(2)},
	{"a remount", remount},
	{"another file", store(3, 5000, 100)},
	{"deleting the snapshot", func(w *world) error { return w.deleteSnapshot("first") }},
	{"a second compaction", (*world).compact},
}

// fullFrames has data written in the background, before any commit asks for it.
var fullFrames = []step{
	{"a frame and a bit", func(w *world) error { return w.store(1, 0, w.Store.FrameSize()+1000) }},
	{"a removal", remove(1)},
	{"a compaction", (*world).compact},
}

// reshaping moves the volume to the nodes from first on.
func reshaping(layout lrc.Layout, first int) []step {
	members := func(w *world) []*nodetest.Mem { return w.Nodes[first : first+layout.Nodes] }
	return []step{
		{"a small file", store(1, 0, 9000)},
		{"a snapshot", func(w *world) error { return w.snapshot("before") }},
		{"a new generation", func(w *world) error {
			if len(w.Fleet.Schemes()) > 1 { // an earlier try got far enough
				return nil
			}
			return w.begin(layout, members(w))
		}},
		{"a write between generations", store(1, 4000, 100)},
		{"the migration", (*world).migrate},
		{"a commit", (*world).commit},
	}
}
