package repair_test

import (
	"bytes"
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/repair"
)

var mirror = lrc.Layout{Local: lrc.MDS, Nodes: 2, GroupData: 1, GroupParity: 1, Dimension: 1, Watched: lrc.WatchAny}

func onDisksOf(t *testing.T, size int64, version int) *ledgertest.Rig {
	rig := ledgertest.On(t, ledgertest.Nodes(0, mirror.Nodes), ledger.Options{Manual: true})
	for _, n := range rig.Nodes {
		n.SetCapacity(size)
	}
	rig.Format = version
	rig.Create(mirror)
	return rig
}

func TestSegmentsGrowWithTheDisksInFormat2(t *testing.T) {
	for _, c := range []struct {
		disk     int64
		version  int
		min, max int64
	}{
		{100 << 30, 2, 64 << 20, 64 << 20},
		{1 << 40, 2, 250 << 20, 256 << 20},
		{20 << 40, 2, 1 << 30, 1 << 30},
		{20 << 40, 1, 64 << 20, 64 << 20},
	} {
		if size := onDisksOf(t, c.disk, c.version).Store.SegmentSize(); size < c.min || size > c.max {
			t.Errorf("format %d on disks of %d GiB has segments of %d MiB", c.version, c.disk>>30, size>>20)
		}
	}
}

func TestSegmentsStaySmallWhereLargeOnesCouldNotBeMoved(t *testing.T) {
	const disk = 20 << 40
	for name, hinder := range map[string]func(*nodetest.Mem){
		"a disk is nearly full": func(n *nodetest.Mem) { n.SetTakenByOthers(disk - 200<<20) },
		"an object store is away": func(n *nodetest.Mem) {
			n.SetAppends(false)
			n.SetOffline(true)
		},
	} {
		rig := onDisksOf(t, disk, 2)
		hinder(rig.Nodes[1])
		rig.Fleet.Probe(t.Context())
		if size := rig.Store.SegmentSize(); size != 64<<20 {
			t.Errorf("%s, and segments have %d MiB", name, size>>20)
		}
	}
}

func TestReserveCoversTheLargestSegment(t *testing.T) {
	const disk = 20 << 40
	rig := onDisksOf(t, disk, 2)
	rig.Fleet.Note(fleet.Segment{ID: format.SegmentID{Epoch: rig.Fleet.Roster().Epoch, Seq: 99, Kind: format.KindData}, Length: 800 << 20})
	rig.Nodes[1].SetTakenByOthers(disk - 1600<<20) // the segment is not on it, so half of this is spoken for
	rig.Fleet.Probe(t.Context())
	if free := rig.Ledger.Space().Free; free > 0 {
		t.Errorf("%d MiB more may be written, which would leave no room to move the segment", free>>20)
	}
}

func TestLargeSegmentIsRebuiltAndScrubbedInSteps(t *testing.T) {
	rig := onDisksOf(t, 1<<40, 2)
	frames, err := rig.Store.Write(format.KindData, slices.Repeat([][]byte{make([]byte, rig.Store.FrameSize())}, 14))
	if err != nil {
		t.Fatal(err)
	}
	rig.Store.Seal()
	name, n := frames[0].Segment.String(), rig.Nodes[1]
	want := n.Files()[name]
	var steps atomic.Int32
	var full atomic.Bool
	n.SetHook(func(op nodetest.Op) error {
		switch {
		case op.Name == name && op.Kind == nodetest.OpPut:
			t.Error("the whole file was held in memory")
		case op.Name == name && op.Kind == nodetest.OpWrite && steps.Add(1) > 1 && full.Load():
			return syscall.ENOSPC
		}
		return nil
	})
	holds := func(when string, want []byte, err error) {
		t.Helper()
		if err != nil || steps.Swap(0) < 2 || !bytes.Equal(n.Files()[name], want) {
			t.Fatalf("%s, the file differs or came in one step; error %v", when, err)
		}
	}
	repairer := repair.New(rig.Fleet, rig.Store, repair.Options{})

	n.SetFile(name, want[:1000])
	_, err = repairer.Repair(t.Context())
	holds("after a repair", want, err)

	rotten := bytes.Clone(want)
	rotten[len(rotten)-100_000] ^= 1 // so that most of the new file is copied from the old
	n.SetFile(name, rotten)
	full.Store(true)
	if _, err = repairer.Scrub(t.Context()); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("a scrub on a full disk: %v", err)
	}
	holds("after a scrub that failed", rotten, nil)
	full.Store(false)
	rig.Fleet.Probe(t.Context())
	_, err = repairer.Scrub(t.Context())
	holds("after a scrub", want, err)
}
