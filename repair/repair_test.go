package repair_test

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/repair"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/tamper"
)

func TestRepairReadsTheFewestRows(t *testing.T) {
	t.Parallel()
	fixed := stripe.Options{FixedRoles: true}
	for name, c := range map[string]struct {
		options stripe.Options
		lost    []int
		ratio   float64
		helpers []format.NodeID
	}{
		"a data node":         {fixed, []int{1}, 2, []format.NodeID{0, 2, 3, 4}},
		"a parity node":       {fixed, []int{8}, 3, []format.NodeID{5, 6, 7}},
		"two of a group":      {fixed, []int{0, 1}, 1.5, []format.NodeID{2, 3, 4}},
		"three across groups": {fixed, []int{0, 1, 2}, 5.0 / 3, []format.NodeID{3, 4, 5, 6, 7}},
		"format 1":            {stripe.Options{Format: 1}, []int{1}, 2, []format.NodeID{0, 2, 3, 4}},
		"rotating, first":     {stripe.Options{}, []int{0}, 2.4, []format.NodeID{1, 2, 3, 4}},
		// Its metadata is all parity.
		"rotating, last": {stripe.Options{}, []int{9}, 2.42, []format.NodeID{5, 6, 7, 8}},
	} {
		t.Run(name, func(t *testing.T) {
			simulateWith(t, c.options, func(t *testing.T, v *volume) {
				v.writeEveryRole(3)
				whole := v.shares()
				v.reopen(func() { v.wipe(c.lost...) })
				counted := func() (read int64) {
					for _, n := range v.fleet.Report().Nodes {
						read += n.ReadBytes
					}
					return read
				}
				before := counted()
				r := v.repair()
				v.expectShares(whole)
				expectList(t, "helpers", r.Helpers, c.helpers...)
				if ratio := float64(r.ReadBytes) / float64(r.WrittenBytes); ratio > c.ratio || r.ReadBytes != counted()-before {
					t.Errorf("it read %.3f times what it wrote: %+v; the nodes counted %d", ratio, r, counted()-before)
				}
			})
		})
	}
}

// Every helper is rotten, each in another stripe, so no set of whole nodes would do.
func TestRepairFallsBackBlockByBlock(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		segment := v.write(4)
		whole := v.shares()
		v.close()
		for stripe, id := range []int{0, 2, 3, 4} {
			v.damage(id, segment, tamper.Fault{Chosen: tamper.Stripe(stripe)})
		}
		v.wipe(1, 5, 6, 7, 8, 9)
		if v.open() == nil {
			t.Fatal("one group opened the volume")
		}
		_, err := v.RepairNode(t.Context(), 1)
		v.must(err)
		v.expectShares(whole, 1)
	})
}

func TestRotIsNeverCopied(t *testing.T) {
	t.Parallel()
	for name, spoil := range map[string]func(*volume, format.SegmentID){
		"one helper": func(v *volume, s format.SegmentID) { v.damage(0, s, tamper.Fault{Chosen: tamper.Everything}) },
		"beyond the group": func(v *volume, s format.SegmentID) {
			v.damage(0, s, tamper.Fault{Chosen: tamper.Stripe(1)})
			v.damage(3, s, tamper.Fault{Chosen: tamper.Stripe(1)})
		},
		"a frame header": func(v *volume, s format.SegmentID) {
			file := v.nodes[0].Files()[s.String()]
			file[v.fleet.Newest().FirstFrame()+10]++
			v.nodes[0].SetFile(s.String(), file)
		},
		"another node's file": func(v *volume, s format.SegmentID) {
			v.nodes[0].SetFile(s.String(), v.nodes[2].Files()[s.String()])
		},
		"a bad sector": func(v *volume, s format.SegmentID) {
			var replaced atomic.Bool
			v.nodes[0].SetHook(func(op nodetest.Op) error {
				if op == (nodetest.Op{Kind: nodetest.OpPut, Name: s.String()}) {
					replaced.Store(true)
				} else if op.Name == s.String() && !replaced.Load() {
					return syscall.EIO
				}
				return nil
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(_ *testing.T, v *volume) {
				segment := v.write(2, 1)
				whole := v.shares()
				v.reopen(func() {
					spoil(v, segment)
					v.wipe(1)
				})
				v.repair()
				v.expectShares(whole) // the helpers too have been mended
				v.expectHealth()
			})
		})
	}
}

func TestHelperThatDiesIsNotCalledRotten(t *testing.T) {
	t.Parallel()
	simulateWith(t, stripe.Options{FixedRoles: true}, func(t *testing.T, v *volume) {
		segment := v.write(1, 1, 1)
		whole := v.shares()
		v.reopen(func() { v.wipe(1) })
		var reads atomic.Int32
		v.nodes[2].SetHook(func(op nodetest.Op) error {
			if op.Name == segment.String() && reads.Add(1) > 2 {
				return node.ErrOffline
			}
			return nil
		})
		v.repair()
		v.expectShares(whole)
		v.expectState(2, fleet.Offline, "offline")
		v.nodes[2].SetHook(nil)
		v.fleet.Probe(t.Context())
		v.expectHealth()
	})
}

func TestKeysAndThenWhatIsClosestToLossGoFirst(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		oldest, worse, worst := v.write(1), v.write(1), v.write(1)
		v.reopen(func() {
			v.wipe(0)
			v.nodes[1].Delete(worse.String())
			v.nodes[1].Delete(worst.String())
			v.nodes[2].Delete(worst.String())
		})
		calls := record(v.nodes[0])
		v.repair()
		order := calls.segments(nodetest.OpPut)
		keys := slices.IndexFunc(order, func(name string) bool { return !strings.HasSuffix(name, ".keys") })
		expectList(t, "the copies of the keys that go first", []int{keys}, 3)
		expectList(t, "the next to be rebuilt", order[keys:][:2], worst.String(), worse.String())
		if !slices.Contains(order, oldest.String()) {
			t.Errorf("%s is not among %v", oldest, order)
		}
	})
}

func TestRepairResumesAfterAPowerCutAtAnyStep(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		v.write(1)
		v.write(1)
		whole := v.shares()
		for steps, finished := int32(0), false; !finished; steps++ {
			v.reopen(func() { v.wipe(1) })
			var taken atomic.Int32
			for _, n := range v.nodes {
				n.SetHook(func(op nodetest.Op) error {
					if op.Kind.Mutates() && taken.Add(1) > steps {
						return node.ErrOffline
					}
					return nil
				})
			}
			_, _ = v.Repair(t.Context()) // it fails with the nodes
			finished = taken.Load() <= steps
			v.reopen(func() {
				for i, n := range v.nodes {
					v.nodes[i] = n.Crash(rand.New(v.random))
				}
			})
			done := v.shares()[1]
			if kept, _ := v.fleet.Witnesses(v.fleet.Newest(), 0); kept.Has(1) && len(done) < len(whole[1]) {
				t.Fatalf("after %d steps the node counts as whole, with %d files", steps, len(done))
			}
			calls := record(v.nodes[1])
			v.repair()
			v.expectShares(whole)
			v.expectHealth()
			if again := calls.segments(nodetest.OpPut); len(again)+len(done) != len(whole[1]) {
				t.Fatalf("after %d steps it had %v, and wrote %v", steps, slices.Collect(maps.Keys(done)), again)
			}
		}
	})
}

func TestRepairObeysTheRateAndTellsItsProgress(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		const rate = 10_000
		for range 4 {
			v.write(1, 1, 1)
		}
		v.options.Rate = rate
		v.reopen(func() { v.wipe(1) })
		start, ended := time.Now(), make(chan repair.Result)
		go func() {
			result, _ := v.Repair(t.Context()) // the health is checked below
			ended <- result
		}()
		time.Sleep(30 * time.Second)
		midway, _, _ := v.State()
		foreseen := time.Since(start) + midway.Remaining()
		result := <-ended
		v.expectHealth()

		took := time.Since(start)
		if got := float64(result.ReadBytes) / took.Seconds(); got > rate*1.001 || got < rate*0.95 {
			t.Errorf("it read %.0f bytes a second", got)
		}
		if midway.Total != result.WrittenBytes || midway.Done == 0 || midway.Done >= midway.Total || (foreseen-took).Abs() > took/4 {
			t.Errorf("midway it said %+v and foresaw %s; it wrote %d in %s", midway, foreseen, result.WrittenBytes, took)
		}
		if after, _, _ := v.State(); after.Total != 0 {
			t.Errorf("the progress is still %+v", after)
		}
	})
}

func TestCancelledRepairLeavesNoPartOfAFile(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		segment := v.write(1, 1, 1, 1)
		v.options.Rate = 10_000
		v.reopen(func() { v.wipe(1) })
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		if _, err := v.Repair(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
		if file := v.shares()[1][segment.String()]; file != nil {
			t.Errorf("it left %d bytes", len(file))
		}
		v.expectState(1, fleet.Rebuilding, "being refilled")
	})
}

func TestFullNodeIsRepairedOnceThereIsRoom(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		v.write(4)
		whole := v.shares()
		v.reopen(func() { v.wipe(1) })
		v.nodes[1].SetCapacity(50_000)
		if _, err := v.Repair(t.Context()); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("got %v", err)
		}
		v.expectState(1, fleet.Rebuilding, "no room")
		v.startDaemon()
		v.nodes[1].SetCapacity(0)
		time.Sleep(2 * time.Minute)
		v.expectShares(whole)
		v.expectHealth()
	})
}

func TestBlankDiskIsAdoptedOnlyOnRequest(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		v.write(1)
		whole := v.shares()
		v.nodes[6].Empty()
		v.nodes[6].SetFilesystem(2)
		calls := record(v.nodes[6])
		v.startDaemon()
		time.Sleep(time.Minute)
		v.repair()
		v.scrub()
		v.expectState(6, fleet.Offline, "lrcfs repair --node 6")
		expectList[nodetest.Op](t, "changes", calls.changes())

		_, err := v.RepairNode(t.Context(), 6)
		v.must(err)
		v.expectShares(whole)

		v.wipe(6) // the new disk is now the one that is recorded
		time.Sleep(time.Minute)
		v.expectHealth()
	})
}
