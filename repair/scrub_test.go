package repair_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/tamper"
)

func TestScrubOfASoundVolumeChangesNoShare(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		v.write(2, 1)
		var stored int64
		for _, n := range v.fleet.Report().Nodes {
			stored += n.Stored
		}
		calls := record(v.nodes...)
		found := v.scrub()
		if found.DamagedBlocks != 0 || found.Suspects != nil || found.CheckedBytes < stored*98/100 || found.CheckedBytes > stored {
			t.Errorf("%+v, of %d bytes", found, stored)
		}
		expectList[string](t, "rewritten", calls.segments(nodetest.OpPut))
	})
}

func TestScrubFindsEveryKindOfDamage(t *testing.T) {
	t.Parallel()
	flip := func(at func(size int) int) func([]byte) []byte {
		return func(b []byte) []byte {
			b[at(len(b))] ^= 0x10
			return b
		}
	}
	edits := map[string]func([]byte) []byte{
		"deleted":    nil,
		"emptied":    func(b []byte) []byte { return b[:0] },
		"truncated":  func(b []byte) []byte { return b[:len(b)-1] },
		"zeroed":     func(b []byte) []byte { return make([]byte, len(b)) },
		"first byte": flip(func(int) int { return 0 }),
		"middle":     flip(func(size int) int { return size / 2 }),
		"last byte":  flip(func(size int) int { return size - 1 }),
	}
	for name, edit := range edits {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, v *volume) {
				v.write(1, 1)
				whole, id := v.shares(), 0
				for file := range v.nodes[0].Files() { // the identity, and a segment of each kind
					id = (id + 3) % 10
					if edit == nil {
						v.nodes[id].Delete(file)
					} else {
						v.nodes[id].SetFile(file, edit(v.nodes[id].Files()[file]))
					}
					found := v.scrub()
					expectList(t, "suspects for "+file, found.Suspects, format.NodeID(id))
					if found.RepairedBlocks != found.DamagedBlocks || found.Liars != nil || found.Unsolved != nil {
						t.Errorf("%s: %+v", file, found)
					}
					v.expectShares(whole)
					v.expectHealth()
				}
			})
		})
	}
}

// A share that is read short must not be made good by whatever fills its buffer.
func TestScrubFindsAShareThatLostOnlyAZero(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		name, id := "", -1
		for id < 0 { // one share in 256 ends so
			name = v.write(1).String()
			id = slices.IndexFunc(v.nodes, func(n *nodetest.Mem) bool { return bytes.HasSuffix(n.Files()[name], []byte{0}) })
		}
		whole := v.shares()
		v.nodes[id].SetFile(name, bytes.TrimSuffix(whole[id][name], []byte{0}))
		found := v.scrub()
		expectList(t, "suspects", found.Suspects, format.NodeID(id))
		if found.DamagedBlocks != 1 || found.RepairedBlocks != 1 {
			t.Errorf("%+v, want one block", found)
		}
		v.expectShares(whole)
		v.expectHealth()
	})
}

func TestScrubCountsDamagedBlocks(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		segment := v.write(3)
		blocks := v.damage(2, segment, tamper.Fault{Chosen: tamper.Stripe(1)}) +
			v.damage(9, segment, tamper.Fault{Chosen: func(b tamper.Block) bool { return b.Row == 2 }})
		if found := v.scrub(); found.DamagedBlocks != blocks || found.RepairedBlocks != blocks {
			t.Errorf("%+v, want %d blocks", found, blocks)
		}
		if found := v.scrub(); found.DamagedBlocks != 0 {
			t.Errorf("the second scrub: %+v", found)
		}
	})
}

func TestLiarNeverCausesAWrongReadAndIsNamed(t *testing.T) {
	t.Parallel()
	eachNode(t, []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9}, func(t *testing.T, v *volume, id int) {
		v.write(2)
		whole := v.shares()
		v.reopen(func() {
			for segment := range v.catalog { // the keys and the journal too
				v.damage(id, segment, tamper.Fault{Chosen: tamper.Everything, Lie: true})
			}
		})
		v.verify()
		found := v.scrub()
		expectList(t, "liars", found.Liars, format.NodeID(id))
		expectList(t, "suspects", found.Suspects, format.NodeID(id))
		v.expectShares(whole)
		v.expectHealth()
	})
}

func TestLiarIsFoundWhileAnotherNodeIsAway(t *testing.T) {
	t.Parallel()
	eachNode(t, []int{0, 3, 6}, func(t *testing.T, v *volume, id int) {
		segment := v.write(2)
		whole := v.shares()
		v.damage(id, segment, tamper.Fault{Chosen: tamper.Everything, Lie: true})
		v.nodes[1].SetOffline(true)
		v.verify()
		expectList(t, "liars", v.scrub().Liars, format.NodeID(id))
		v.expectShares(whole)
	})
}

func TestManyLiarsCauseAnErrorAndNoWrongRead(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		segment := v.write(1)
		for id := range 5 {
			v.damage(id, segment, tamper.Fault{Chosen: tamper.Everything, Lie: true})
		}
		for f := range v.frames {
			if _, err := v.store.ReadFrame(f); !errors.Is(err, stripe.ErrUnreadable) {
				t.Errorf("got %v", err)
			}
		}
		before := v.shares()
		expectList(t, "unsolved", v.scrub().Unsolved, segment)
		v.expectShares(before)
	})
}

// loseStripe rots the second stripe of a segment beyond repair.
func (v *volume) loseStripe(segment format.SegmentID) {
	for id := range 4 {
		v.damage(id, segment, tamper.Fault{Chosen: tamper.Stripe(1)})
	}
}

func (v *volume) readStripe(segment format.SegmentID, n int) error {
	g := v.fleet.Newest().Geometry(segment.Kind)
	for f, want := range v.frames {
		for i := 0; i < g.Secure && f.Segment == segment; i++ {
			got, off := make([]byte, g.BlockPayload()), g.BlockNumber(f, n, i)*g.BlockPayload()
			if err := v.store.ReadAt(f, got, off); err != nil {
				return err
			}
			if !bytes.Equal(got, want[off:][:len(got)]) {
				v.t.Fatalf("stripe %d of %s reads wrong", n, f)
			}
		}
	}
	return nil
}

func TestLostStripeIsNotRetriedForEver(t *testing.T) {
	t.Parallel()
	simulateWith(t, stripe.Options{FixedRoles: true}, func(t *testing.T, v *volume) {
		segment := v.write(3)
		v.loseStripe(segment)
		v.startDaemon()
		for round := range 2 {
			calls := record(v.nodes...)
			if err := v.readStripe(segment, 1); !errors.Is(err, stripe.ErrUnreadable) {
				t.Fatalf("got %v", err)
			}
			v.must(errors.Join(v.readStripe(segment, 0), v.readStripe(segment, 2)))
			if round > 0 {
				calls = record(v.nodes...)
			}
			time.Sleep(3 * time.Minute)
			if reads := len(calls.segments(nodetest.OpRead)); round > 0 && reads > 0 || v.fleet.Report().Lost != 1 {
				t.Fatalf("round %d: %d reads, %d segments lost", round, reads, v.fleet.Report().Lost)
			}
		}
		expectList(t, "log", v.log.starting("could not repair"), "could not repair a segment")

		// What is left of the segment is still looked after.
		before := v.shares()
		v.damage(1, segment, tamper.Fault{Chosen: tamper.Stripe(2)}) // it holds file data
		v.must(v.readStripe(segment, 2))
		time.Sleep(10 * time.Second)
		v.expectShares(before)
	})
}

func TestLossIsRememberedUntilItsSegmentHasGone(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		segment := v.write(2)
		v.loseStripe(segment)
		expectList(t, "unsolved", v.scrub().Unsolved, segment)
		v.reopen(func() {})
		if !v.fleet.LostBefore() {
			t.Fatal("the loss has been forgotten")
		}
		stop := v.startDaemon()
		time.Sleep(time.Minute)
		if v.fleet.Report().Lost != 1 || v.totals().Scrubs != 1 {
			t.Fatalf("%d segments are lost, after %d scrubs", v.fleet.Report().Lost, v.totals().Scrubs)
		}
		v.fleet.Drop([]format.SegmentID{segment})
		time.Sleep(10 * time.Second)
		stop()
		v.reopen(func() {})
		if v.fleet.LostBefore() {
			t.Fatal("the loss has outlived its segment")
		}
	})
}

func TestStripeIsNotGivenUpWhileANodeIsAway(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		segment := v.write(2)
		whole := v.shares()
		for id := range 3 {
			v.damage(id, segment, tamper.Fault{Chosen: tamper.Stripe(1)})
		}
		v.nodes[3].SetOffline(true)
		expectList(t, "unsolved", v.scrub().Unsolved, segment)
		v.expectState(0, fleet.Damaged, segment.String())
		v.startDaemon()
		time.Sleep(time.Minute)
		if v.fleet.Report().Lost != 0 {
			t.Fatal("the segment has been given up")
		}
		v.nodes[3].SetOffline(false)
		time.Sleep(10 * time.Second)
		v.expectShares(whole)
		v.expectHealth()
	})
}
