package ledger_test

import (
	"errors"
	"math/rand/v2"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/test/await"
)

func TestCountsFollowWritesClonesSnapshotsAndCrashes(t *testing.T) {
	s, rng := newShelfWithIndex(t, 0, t.TempDir()), rand.New(rand.NewPCG(3, 0))
	s.must(s.write(0, 0, s.noise[:400<<10]))
	for step := range 300 {
		s.must(s.churn(rng, uint64(1+rng.IntN(3))))
		switch rng.IntN(40) {
		case 0:
			s.must(s.Ledger.CreateSnapshot(strconv.Itoa(step)))
		case 1:
			if all := s.Ledger.Snapshots(); len(all) > 0 {
				s.must(s.Ledger.DeleteSnapshot(all[rng.IntN(len(all))].Name))
			}
		case 2:
			s.must(s.Ledger.Compact(t.Context(), nil))
		case 3:
			s.verify()
		}
	}
	for _, snap := range s.Ledger.Snapshots() {
		s.must(s.Ledger.DeleteSnapshot(snap.Name))
	}
	s.settle(400<<10 + 3*300<<10)
}

func TestSharingHidesNoDeadSpace(t *testing.T) {
	s := newShelf(t, 0)
	s.age(0)
	for object := range uint64(4) {
		s.clone(0, 1+object, 0, imageSize/4)
	}
	s.must(s.punch(0, 0, imageSize), s.Ledger.Sync())
	s.settle(imageSize / 4)
}

func TestIndexThatHidesAnExtentCostsNoSegment(t *testing.T) {
	s := newShelf(t, 0)
	s.must(s.write(1, 0, s.noise[:300<<10]), s.write(0, 0, s.noise), s.Ledger.Sync(), s.punch(0, 0, len(s.noise)), s.Ledger.Sync())
	s.Store.Seal()
	s.Ledger.Poison(ledger.ChunkKey(1), nil)
	if err := s.Ledger.CompactAsIfBusy(t.Context()); err == nil || !strings.Contains(err.Error(), "did not match") {
		t.Errorf("the pass gives %v", err)
	}
	s.settle(300 << 10)
}

// A walk would have found the wrong entry.
func TestPassLooksOnlyAtWhatRefersToItsVictims(t *testing.T) {
	s := newShelf(t, 0)
	s.must(s.write(0, 0, s.noise), s.Ledger.Sync(), s.punch(0, 0, len(s.noise)*3/4), s.Ledger.Sync())
	s.Store.Seal()
	s.Ledger.Poison("wrong", []byte("entry"))
	s.must(s.Ledger.CompactAsIfBusy(t.Context()))
	rebuilt, err := s.Ledger.CheckIndex(t.Context())
	if stored := s.Ledger.Stored(); !rebuilt || err != nil || stored > 1<<20 {
		t.Errorf("%d bytes are stored, and the check gives %t, %v", stored, rebuilt, err)
	}
}

func TestCrashCostsOnlyTheJournalsTail(t *testing.T) {
	for name, before := range map[string]func(*dictionary){
		"since the last unmount":    func(*dictionary) {},
		"since the last checkpoint": func(d *dictionary) { d.must(d.Ledger.Compact(d.t.Context(), nil)) },
		"since the last crash":      func(d *dictionary) { d.Crash() },
	} {
		t.Run(name, func(t *testing.T) {
			d := newDictionary(t)
			d.change(50)
			before(d)
			d.change(50)
			d.must(d.write(0, 5000, d.noise[7:][:30_000]), d.Ledger.Sync())
			d.PowerCut()
			restore := d.hideCheckpoints()
			d.must(d.Open(), d.lookUpAll(), d.scanAll())
			d.recount()
			restore()
			d.audit()
		})
	}
}

func TestCompactionKeepsToItsRateUnlessAWriterWaits(t *testing.T) {
	const rate = 100 << 10
	for _, writer := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			s := &shelf{Rig: ledgertest.On(t, ledgertest.Nodes(0, 10), ledger.Options{Manual: true, Rate: rate}), t: t, noise: make([]byte, 2<<20)}
			s.limit(4 << 20)
			s.Create(ledgertest.Default)
			live, start := s.scatter(), time.Now()
			var pass errgroup.Group
			pass.Go(func() error { return s.Ledger.Compact(t.Context(), nil) })
			time.Sleep(time.Second)
			if job, _ := s.Ledger.Jobs(); job.Done == 0 || job.Total < live {
				t.Errorf("the progress is %+v of %d bytes", job, live)
			}
			if writer {
				s.must(s.write(1, 0, make([]byte, s.Ledger.Space().Free+100<<10)))
				if waited := time.Since(start); waited > 2*time.Second {
					t.Errorf("the writer waited until %s", waited)
				}
			}
			s.must(pass.Wait())
			if took, least := time.Since(start), time.Duration(live/rate)*time.Second; !writer && took < least {
				t.Errorf("it took %s, and not %s", took, least)
			}
			if job, _ := s.Ledger.Jobs(); job.Total != 0 {
				t.Errorf("the progress stays at %+v", job)
			}
			s.verify()
		})
	}
}

func TestWriterIsNotHeldUpByACheckpoint(t *testing.T) {
	s := newShelf(t, 4<<20)
	s.scatter()
	reached, release := make(chan struct{}, 1000), make(chan struct{})
	for _, n := range s.Nodes {
		n.SetHook(func(op nodetest.Op) error {
			if op.Kind == nodetest.OpRead && strings.HasSuffix(op.Name, ".checkpoint") {
				reached <- struct{}{}
				<-release
			}
			return nil
		})
	}
	var pass errgroup.Group
	pass.Go(func() error { return s.Ledger.Compact(t.Context(), nil) })
	await.Receive(t, reached)
	s.must(s.write(1, 0, make([]byte, s.Ledger.Space().Free+100<<10)), s.Ledger.Sync())
	close(release)
	s.must(pass.Wait())
	s.verify()
}

func TestCountsThatCannotBeLoadedCostNoSegment(t *testing.T) {
	d := newDictionary(t)
	d.must(d.write(1, 0, d.noise), d.Ledger.Sync())
	d.Ledger.Poison("~S", []byte("wrong"))
	if d.Ledger.LoadCounts() == nil {
		t.Fatal("the counts pass")
	}
	d.settle(int64(len(d.noise)))
}

func TestSpaceComesBackAfterAPassThatHadNoRoom(t *testing.T) {
	s := newShelf(t, 0)
	s.scatter()
	s.limit(s.Fleet.Report().Nodes[0].Stored + 100<<10)
	s.Fleet.ProbeSpace()
	if err := s.write(1, 0, s.noise); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the write gave %v", err)
	}
	s.limit(4 << 20)
	s.Fleet.ProbeSpace()
	s.must(s.write(1, 0, make([]byte, s.Ledger.Space().Free+100<<10)), s.Ledger.Sync())
	s.must(s.write(2, 0, make([]byte, s.Ledger.Space().Free-100<<10)), s.Ledger.Sync())
	for off := 0; off < 1<<20; off += 64 << 10 {
		s.must(s.punch(1, off, 60<<10))
	}
	s.must(s.write(3, 0, s.noise[:200<<10]))
}

func TestRebuildLosesNoReferrer(t *testing.T) {
	s := newShelf(t, 0)
	s.must(s.write(0, 0, s.noise[:300<<10]), s.Ledger.Sync(), s.punch(0, 0, 300<<10), s.Ledger.Sync())
	s.Ledger.Poison("wrong", []byte("entry"))
	_, err := s.Ledger.CheckIndex(t.Context())
	s.must(err, s.write(0, 0, s.noise[:290<<10]), s.Ledger.Sync())
	s.settle(290 << 10)
}
