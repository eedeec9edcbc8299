package ledger_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/repair"
	"github.com/lrcfs/lrcfs/test/await"
)

// A shelf is a ledger with no background work, and what its objects should hold.
type shelf struct {
	*ledgertest.Rig
	t       *testing.T
	noise   []byte
	objects [8][]byte
}

// newShelf makes nodes of that many bytes, or without a limit.
func newShelf(t *testing.T, capacity int64) *shelf { return newShelfWithIndex(t, capacity, "") }

func newShelfWithIndex(t *testing.T, capacity int64, dir string) *shelf {
	t.Parallel()
	s := &shelf{Rig: ledgertest.On(t, ledgertest.Nodes(0, 10), ledger.Options{Manual: true, IndexDir: dir}), t: t, noise: make([]byte, 2<<20)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(s.noise) // it cannot fail
	s.limit(capacity)
	s.Create(ledgertest.Default)
	return s
}

func (s *shelf) limit(capacity int64) {
	for _, n := range s.Nodes {
		n.SetCapacity(capacity)
	}
}

func (s *shelf) must(errs ...error) {
	s.t.Helper()
	if err := errors.Join(errs...); err != nil {
		s.t.Fatal(err)
	}
}

func (s *shelf) model(object uint64, off int, data []byte) {
	if short := off + len(data) - len(s.objects[object]); short > 0 {
		s.objects[object] = append(s.objects[object], make([]byte, short)...)
	}
	copy(s.objects[object][off:], data)
}

func (s *shelf) write(object uint64, off int, data []byte) error {
	err := s.Ledger.Update(ledger.Need{Bytes: int64(len(data))}, func(tx *ledger.Tx) error {
		_, err := tx.Write(object, int64(off), data)
		return err
	})
	if err == nil {
		s.model(object, off, data)
	}
	return err
}

func (s *shelf) punch(object uint64, off, n int) error {
	s.model(object, off, make([]byte, n))
	return s.Ledger.Update(ledger.Need{Frees: true}, func(tx *ledger.Tx) error {
		_, err := tx.Punch(object, int64(off), int64(off+n))
		return err
	})
}

// scatter writes 4 MiB, of which 40% dies, evenly. It returns the live bytes.
func (s *shelf) scatter() int64 {
	s.must(s.write(0, 0, s.noise), s.write(0, len(s.noise), s.noise), s.Ledger.Sync())
	for off := 0; off < 4<<20; off += 64 << 10 {
		s.must(s.punch(0, off, 26<<10))
	}
	s.must(s.Ledger.Sync())
	return 64 * 38 << 10
}

func (s *shelf) compare(snap ledger.SnapshotID, object uint64, off int, want []byte) error {
	got := make([]byte, len(want))
	_, err := s.Ledger.Read(snap, object, int64(off), got, func(*ledger.Reader) (int64, error) { return ledger.MaxObjectSize, nil })
	if err == nil && !bytes.Equal(got, want) {
		err = fmt.Errorf("object %d differs in the %d bytes at %d", object, len(want), off)
	}
	return err
}

// verify checks every object after a power cut.
func (s *shelf) verify() {
	s.t.Helper()
	s.must(s.Ledger.Sync())
	s.recount()
	s.Crash()
	for object, want := range s.objects {
		s.must(s.compare(ledger.Live, uint64(object), 0, want))
	}
}

// recount requires the counts of live bytes to match the extents.
func (s *shelf) recount() {
	s.t.Helper()
	if rebuilt, err := s.Ledger.CheckIndex(s.t.Context()); rebuilt || err != nil {
		s.t.Fatalf("the index was wrong: %v", err)
	}
}

// settle lets the idle worker look until it has no more to do, and checks that
// it then rests.
func (s *shelf) settle(live int64) {
	s.t.Helper()
	for range 3 {
		s.must(s.Ledger.Maintain(s.t.Context(), true))
	}
	if stored := s.Ledger.Stored(); stored > live*5/4+768<<10 {
		s.t.Errorf("%d bytes are stored for %d live ones", stored, live)
	}
	before := s.Store.Activity()
	s.must(s.Ledger.Maintain(s.t.Context(), true))
	if s.Store.Activity() != before {
		s.t.Error("an idle volume does not come to rest")
	}
	s.verify()
}

func TestIdlePassTakesWhatABusyOneLeft(t *testing.T) {
	s := newShelf(t, 0)
	live := s.scatter()
	s.must(s.Ledger.CompactAsIfBusy(t.Context()))
	s.settle(live)
}

// sprinkle writes 4 MiB, of which too little dies to be worth an idle pass.
func (s *shelf) sprinkle() {
	s.must(s.write(0, 0, s.noise), s.write(0, len(s.noise), s.noise), s.Ledger.Sync())
	for off := 0; off < 4<<20; off += 64 << 10 {
		s.must(s.punch(0, off, 10<<10))
	}
	s.must(s.Ledger.Sync(), s.Ledger.Maintain(s.t.Context(), true))
}

func TestNextMountDoesNotRepeatAPass(t *testing.T) {
	s := newShelfWithIndex(t, 0, t.TempDir())
	s.sprinkle()
	s.Reopen()
	before := s.Store.Activity()
	s.must(s.Ledger.Maintain(t.Context(), true))
	if s.Store.Activity() != before {
		t.Error("the mount made a pass, though nothing had changed")
	}
}

func TestFullVolumeTakesWhatAnEarlierMountPutUpWith(t *testing.T) {
	s := newShelfWithIndex(t, 4<<20, t.TempDir())
	s.sprinkle()
	s.Reopen()
	s.must(s.write(1, 0, make([]byte, s.Ledger.Space().Free+100<<10)))
	s.verify()
}

// A volume that filled up in format 1 has only the reserve of its smaller segments.
func TestLargeVolumeCompactsWithinASmallReserve(t *testing.T) {
	const disk = 2 << 40
	s := newShelf(t, disk)
	live := s.scatter()
	for _, n := range s.Nodes {
		n.SetTakenByOthers(disk - 34<<20)
	}
	s.Fleet.ProbeSpace()
	s.must(s.Ledger.Compact(t.Context(), nil))
	s.settle(live)
}

func TestNextMountTakesWhatAPassCouldNotMove(t *testing.T) {
	for cause, hinder := range map[string]func(*shelf){
		"no room": func(s *shelf) {
			s.limit(s.Fleet.Report().Nodes[0].Stored + 100<<10)
			s.Fleet.ProbeSpace()
			if err := s.write(1, 0, s.noise[:400<<10]); !errors.Is(err, syscall.ENOSPC) {
				s.t.Fatalf("the write gave %v", err)
			}
			s.limit(0)
			s.Fleet.ProbeSpace()
		},
		"failed reads": func(s *shelf) {
			for _, n := range s.Nodes {
				n.SetHook(func(op nodetest.Op) error {
					if op.Kind == nodetest.OpRead && strings.HasSuffix(op.Name, ".data") {
						return syscall.EIO
					}
					return nil
				})
				defer n.SetHook(nil)
			}
			s.must(s.Ledger.Maintain(s.t.Context(), true))
		},
	} {
		t.Run(cause, func(t *testing.T) {
			s := newShelfWithIndex(t, 0, t.TempDir())
			live := s.scatter()
			hinder(s)
			s.must(s.write(1, 0, s.noise[:10]), s.Ledger.Sync())
			s.Reopen()
			s.settle(live)
		})
	}
}

func TestFailedPassIsMadeAgain(t *testing.T) {
	s := newShelf(t, 0)
	live := s.scatter()
	s.Nodes[4].SetHook(func(op nodetest.Op) error {
		if op.Kind == nodetest.OpWrite && strings.HasSuffix(op.Name, ".data") {
			return syscall.ENOSPC
		}
		return nil
	})
	if err := s.Ledger.Maintain(t.Context(), true); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("the pass gave %v", err)
	}
	s.Nodes[4].SetHook(nil)
	s.settle(live)
}

func TestDeadBytesInTheJournalGo(t *testing.T) {
	s := newShelf(t, 0)
	for i := range 12 {
		s.must(s.write(0, 0, s.noise[i:][:200<<10]), s.Ledger.Sync())
	}
	s.settle(200 << 10)
}

func TestDeadEntriesInACheckpointGo(t *testing.T) {
	s := newShelf(t, 0)
	setAll := func(value []byte) {
		s.must(s.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
			for i := range 30 {
				tx.Put(fmt.Sprint("key", i), value)
			}
			return nil
		}), s.Ledger.Sync())
	}
	setAll(s.noise[:64<<10])
	s.must(s.Ledger.Compact(t.Context(), nil))
	setAll(nil)
	s.settle(0)
}

func TestGarbageThatNoCommitCountedGoes(t *testing.T) {
	s := newShelf(t, 0)
	// As when a commit is made while the frames of later writes are landing.
	_, err := s.Store.Write(format.KindData, [][]byte{s.noise})
	s.must(err, s.write(0, 0, s.noise[:10]), s.Ledger.Sync())
	s.Crash()
	s.settle(10)
}

func TestCompactionStopsWhenItsRoomIsTaken(t *testing.T) {
	s := newShelf(t, 4<<20)
	for i := range 12 {
		s.must(s.write(0, i*500<<10, s.noise[:500<<10]), s.Ledger.Sync(), s.punch(0, i*500<<10, 100<<10))
	}
	filled := false
	s.must(s.Ledger.Compact(t.Context(), func(_, _ int64) {
		// Writers, which know nothing of the copy, take all that df offers. Bytes
		// in flight count twice, and a write that found no room would wait for
		// this very compaction, so each lands before the next look.
		for ; !filled; filled = s.Ledger.Space().Free < 200<<10 {
			s.must(s.write(7, len(s.objects[7]), s.noise[:100<<10]), s.Ledger.Sync())
		}
	}))
	s.verify()
}

func TestBytesInFlightDoNotCountTwice(t *testing.T) {
	s := newShelf(t, 2<<20)
	// Syncs are slow: the first frame is on the nodes, and still in the stage.
	written, release := make(chan struct{}, 100), make(chan struct{})
	s.Nodes[0].SetHook(func(op nodetest.Op) error {
		if op.Kind == nodetest.OpSync && strings.HasSuffix(op.Name, ".data") {
			written <- struct{}{}
			<-release
		}
		return nil
	})
	s.must(s.write(0, 0, s.noise), s.write(1, 0, s.noise))
	await.Receive(t, written)
	s.Fleet.ProbeSpace()
	var rest errgroup.Group
	var ended atomic.Bool
	rest.Go(func() error {
		defer ended.Store(true)
		return s.write(2, 0, s.noise[:1<<20])
	})
	await.Until(t, "the write to find no room", func() bool { return ended.Load() || await.Parked("", ".reclaim") })
	close(release)
	s.must(rest.Wait())
	s.verify()
}

func TestNoCheckpointIsBegunThatCannotEnd(t *testing.T) {
	s := newShelf(t, 0)
	s.must(s.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
		for i := range 8 {
			tx.Put(fmt.Sprint("key", i), s.noise[:256<<10])
		}
		return nil
	}), s.Ledger.Sync())
	s.limit(s.Fleet.Report().Nodes[0].Stored + 300<<10)
	s.Fleet.ProbeSpace()
	if err := s.Ledger.Compact(t.Context(), nil); err == nil || !strings.Contains(err.Error(), "no room to compact") {
		t.Fatalf("compaction gave %v", err)
	}
	s.must(s.Ledger.Update(ledger.Need{Frees: true}, func(tx *ledger.Tx) error {
		for i := range 8 {
			tx.Delete(fmt.Sprint("key", i))
		}
		return nil
	}), s.Ledger.Compact(t.Context(), nil))
	s.settle(0)
}

func TestTinyWritesAreJoined(t *testing.T) {
	s := newShelf(t, 0)
	for i := range 1200 {
		s.must(s.write(0, 5000-3*i, s.noise[i:][:2]))
	}
	s.must(s.Ledger.View(ledger.Live, func(r *ledger.Reader) error {
		n, err := r.ExtentsAt(0, 0)
		if n > 400 {
			t.Errorf("the chunk has %d extents", n)
		}
		return err
	}))
	s.verify()
}

// churn makes one random change to an object, and reads part of it back.
func (s *shelf) churn(rng *rand.Rand, object uint64) (err error) {
	const size = 256 << 10
	off, n := rng.IntN(size), 1+rng.IntN(40<<10)
	switch from := rng.IntN(size); rng.IntN(8) {
	case 0:
		err = s.punch(object, off, n)
	case 1:
		err = s.Ledger.Sync()
	case 2, 3: // shares extents that may be on the move
		s.model(object, off, s.objects[0][from:][:n])
		err = s.Ledger.Update(ledger.Need{}, func(tx *ledger.Tx) error {
			_, err := tx.Clone(ledger.Live, 0, int64(from), object, int64(off), int64(n))
			return err
		})
	default:
		err = s.write(object, off, s.noise[from:][:n])
	}
	off = rng.IntN(len(s.objects[object]) + 1)
	return errors.Join(err, s.compare(ledger.Live, object, off, s.objects[object][off:min(off+n, len(s.objects[object]))]))
}

func TestCompactionBesideReadersWritersAndRepair(t *testing.T) {
	s := newShelf(t, 0)
	s.must(s.write(0, 0, s.noise[:400<<10]), s.write(1, 0, s.noise[9:][:300<<10]), s.Ledger.CreateSnapshot("s"))
	snap, frozen := s.Ledger.Snapshots()[0].ID, bytes.Clone(s.objects[1])

	steps := []func(*rand.Rand) error{func(rng *rand.Rand) error {
		off := rng.IntN(250 << 10)
		return errors.Join(s.compare(ledger.Live, 0, off, s.objects[0][off:][:9000]), s.compare(snap, 1, off, frozen[off:][:9000]))
	}}
	for object := uint64(1); object <= 3; object++ {
		steps = append(steps, func(rng *rand.Rand) error { return s.churn(rng, object) })
	}
	// Each call to a node lets the others run, so that all stages of a pass meet them.
	for _, n := range s.Nodes {
		n.SetHook(func(nodetest.Op) error {
			runtime.Gosched()
			return nil
		})
	}
	repairer := repair.New(s.Fleet, s.Store, repair.Options{})
	for round := range uint64(3) {
		var users, repairing errgroup.Group
		var finished atomic.Int32
		for i, step := range steps {
			users.Go(func() (err error) {
				defer finished.Add(1)
				rng := rand.New(rand.NewPCG(round, uint64(i)))
				for n := 0; n < 50 && err == nil; n++ {
					err = step(rng)
					runtime.Gosched()
				}
				return err
			})
		}
		s.Nodes[4*round].Empty()
		repairing.Go(func() error {
			_, err := repairer.Repair(t.Context())
			return err
		})
		var err error
		for pass := 0; err == nil && pass < 10 && int(finished.Load()) < len(steps); pass++ {
			err = s.Ledger.Compact(t.Context(), nil)
		}
		s.must(err, users.Wait(), repairing.Wait())
	}

	_, err := repairer.Repair(t.Context())
	s.must(err)
	if len(s.Fleet.Gaps()) > 0 {
		t.Errorf("segments are short of shares: %v", s.Fleet.Gaps())
	}
	s.must(s.compare(snap, 1, 0, frozen))
	s.settle(2 << 20)
}
