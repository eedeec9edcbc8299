package stripe_test

import (
	"bytes"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/stripe"
)

// A specimen is one frame on nodes that count its reads.
type specimen struct {
	t        *testing.T
	store    *stripe.Store
	geometry format.Geometry
	frame    format.Frame
	data     []byte

	misses              atomic.Int64 // tries that are still to fail
	bytes, tries, waits atomic.Int64
}

type countedNode struct {
	node.Node
	*specimen
}

func (n countedNode) TryReadAt(name string, p []byte, off int64) bool {
	if n.misses.Add(-1) >= 0 {
		clear(p)
		return false
	}
	n.tries.Add(1)
	n.bytes.Add(int64(len(p)))
	return n.Node.TryReadAt(name, p, off)
}

func (n countedNode) ReadAt(name string, p []byte, off int64) (int, error) {
	n.waits.Add(1)
	return n.Node.ReadAt(name, p, off)
}

// unseeded has a reader fetch the random rows in format 2.
func unseeded() stripe.Options { return stripe.Options{Entropy: rand.NewChaCha8([32]byte{1})} }

func newSpecimen(t *testing.T, o stripe.Options) *specimen {
	s := &specimen{t: t}
	var nodes []node.Node
	for _, n := range ledgertest.Nodes(0, ledgertest.Default.Nodes) {
		nodes = append(nodes, countedNode{n, s})
	}
	f := fleet.New(nodes, fleet.Options{})
	t.Cleanup(func() { _ = f.Close() }) // nodes in memory cannot fail to close
	var err error
	if s.store, err = stripe.Create(f, ledgertest.Default, o); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.store.Close)
	s.geometry = f.Newest().Geometry(format.KindData)
	s.data = make([]byte, 4*s.geometry.StripePayload())
	_, _ = rand.NewChaCha8([32]byte{}).Read(s.data) // it cannot fail
	frames, err := s.store.Write(format.KindData, [][]byte{s.data})
	if err != nil {
		t.Fatal(err)
	}
	s.frame = frames[0]
	return s
}

// read checks a range, and returns the blocks that were in memory and the reads that waited.
func (s *specimen) read(off, n int) (blocks, waits int) {
	s.t.Helper()
	s.bytes.Store(0)
	s.waits.Store(0)
	got := make([]byte, n)
	if err := s.store.ReadAt(s.frame, got, off); err != nil || !bytes.Equal(got, s.data[off:][:n]) {
		s.t.Fatalf("%d bytes at %d differ, or failed: %v", n, off, err)
	}
	return int(s.bytes.Load()) / s.geometry.Block, int(s.waits.Load())
}

func TestEveryRangeOfBlocksReadsBack(t *testing.T) {
	for _, o := range []stripe.Options{{Format: 1}, {}, unseeded()} {
		s := newSpecimen(t, o)
		size, perStripe := s.geometry.BlockPayload(), s.geometry.Secure
		for first := range perStripe {
			for count := 2; count <= perStripe+2; count++ {
				s.read((first+1)*size-1, (count-2)*size+2)
			}
			s.read(first*size, len(s.data)-first*size)
		}
	}
}

func TestSmallReadFetchesFewRowsInFormat1(t *testing.T) {
	const randomRows = 4
	s := newSpecimen(t, stripe.Options{Format: 1})
	for _, c := range []struct{ off, blocks int }{
		{0, randomRows + 1},
		{s.geometry.BlockPayload() - 1, randomRows + 2},
		{s.geometry.StripePayload() - 1, 2 * (randomRows + 2)},
	} {
		if blocks, _ := s.read(c.off, 2); blocks != c.blocks {
			t.Errorf("two bytes at %d took %d blocks, want %d", c.off, blocks, c.blocks)
		}
	}
}

func TestSeededReadFetchesOnlyItsOwnBlocks(t *testing.T) {
	s := newSpecimen(t, stripe.Options{})
	size, run := s.geometry.BlockPayload(), int(s.frame.Stripes)
	for _, c := range []struct{ off, n, blocks, reads int }{
		{0, 4096, 1, 1},
		{size - 1, 4096, 2, 1},
		{run*size - 1, 4096, 2, 2},
		{size + 1, 2 * run * size, 2*run + 1, 3},
		{0, len(s.data), run * s.geometry.Secure, s.geometry.Secure / s.geometry.Alpha},
	} {
		s.tries.Store(0)
		if blocks, _ := s.read(c.off, c.n); blocks != c.blocks || int(s.tries.Load()) != c.reads {
			t.Errorf("%d bytes at %d took %d blocks in %d reads, want %d in %d", c.n, c.off, blocks, s.tries.Load(), c.blocks, c.reads)
		}
	}
}

func TestReadTakesMemoryOnlyForTheRowsThatItFetches(t *testing.T) {
	s := newSpecimen(t, stripe.Options{})
	run := make([]byte, int(s.frame.Stripes)*s.geometry.BlockPayload())
	s.read(0, len(run)) // makes the plan
	runtime.GC()        // twice, to empty the pools
	runtime.GC()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	err := s.store.ReadAt(s.frame, run, 0)
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; err != nil || used > 20*uint64(len(run)) {
		t.Errorf("reading %d bytes of one of 40 rows took %d; error %v", len(run), used, err)
	}
}

func TestEntropyLeavesNoSeed(t *testing.T) {
	const randomRows = 4
	if blocks, _ := newSpecimen(t, unseeded()).read(0, 100); blocks != randomRows+1 {
		t.Errorf("a read took %d blocks, so it did not fetch the random rows", blocks)
	}
}

func TestSmallReadPollsAFastDiskAndWaitsForASlowOne(t *testing.T) {
	const rows = 5
	s := newSpecimen(t, unseeded())
	s.misses.Store(rows)
	want := 0
	if runtime.NumCPU() == 1 { // a lone core is never spent on polling
		want = rows
	}
	if _, waits := s.read(0, 100); waits != want {
		t.Errorf("%d reads waited for rows that came at the second try, want %d", waits, want)
	}
	s.misses.Store(1 << 62)
	if _, waits := s.read(0, 100); waits < rows {
		t.Errorf("%d reads waited for rows that never came by trying, want %d", waits, rows)
	}
}

func TestPollingEndsThoughTheClockStandsStill(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSpecimen(t, stripe.Options{})
		s.misses.Store(1_000_000)
		if blocks, _ := s.read(0, 100); blocks != 0 {
			t.Error("a read was still polling after a million tries")
		}
	})
}
