package repair_test

import (
	"errors"
	"path/filepath"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/stripe"
	"github.com/lrcfs/lrcfs/test/tamper"
)

type remoteMem struct{ *nodetest.Mem }

func (remoteMem) Remote() bool { return true }

// rebuiltNode holds parity, so that its check reads other nodes too.
const rebuiltNode = 3

// afterRemoteRebuild gives a test remote nodes, of which one is rebuilt and not yet checked.
// The check takes several times brief.
func afterRemoteRebuild(t *testing.T, test func(*testing.T, *volume, []format.SegmentID)) {
	t.Parallel()
	simulateWith(t, stripe.Options{FixedRoles: true}, func(t *testing.T, v *volume) {
		var segments []format.SegmentID
		for range 16 {
			segments = append(segments, v.write(4))
		}
		v.remote, v.options.Bookmark, v.options.Rate = true, filepath.Join(t.TempDir(), "scrub"), 1<<20
		v.reopen(func() { v.wipe(rebuiltNode) })
		v.repair()
		test(t, v, segments)
	})
}

func (v *volume) checkedRebuilt() bool { return len(v.log.starting("checked what was rebuilt")) > 0 }

func TestRemoteCheckEndsOnAMachineThatIsNeverUpForLong(t *testing.T) {
	afterRemoteRebuild(t, func(t *testing.T, v *volume, segments []format.SegmentID) {
		whole := v.shares()
		v.damage(rebuiltNode, segments[15], tamper.Fault{Chosen: tamper.Stripe(3)})
		for mounts := 0; !v.checkedRebuilt(); mounts++ {
			if mounts == 10 {
				t.Fatal("the check never ends")
			}
			v.reopen(func() {})
			v.runFor(brief)
		}
		v.expectShares(whole)
	})
}

func TestRemoteCheckEndsOverALinkThatKeepsDropping(t *testing.T) {
	afterRemoteRebuild(t, func(t *testing.T, v *volume, segments []format.SegmentID) {
		whole := v.shares()
		for _, id := range segments {
			v.damage(rebuiltNode, id, tamper.Fault{Chosen: tamper.Stripe(3)})
		}
		v.startDaemon()
		for drops := 0; ; drops++ {
			time.Sleep(2 * brief)
			if oldest, _ := v.fleet.LastScrubbed(); !oldest.IsZero() {
				break
			}
			if drops == 30 {
				t.Fatal("the check never ends")
			}
			for _, offline := range []bool{true, false} {
				v.nodes[rebuiltNode].SetOffline(offline)
				v.fleet.Probe(t.Context())
				time.Sleep(time.Second)
			}
		}
		v.expectShares(whole)
	})
}

func TestRemoteCheckThatCannotMendAllIsNotRepeated(t *testing.T) {
	afterRemoteRebuild(t, func(t *testing.T, v *volume, segments []format.SegmentID) {
		const full = 0
		v.damage(full, segments[0], tamper.Fault{Chosen: tamper.Stripe(3)})
		v.nodes[full].SetHook(func(op nodetest.Op) error {
			if op.Kind.Mutates() && op.Name == segments[0].String() {
				return syscall.ENOSPC
			}
			return nil
		})
		v.startDaemon()
		time.Sleep(5 * time.Minute)
		calls := record(v.nodes[rebuiltNode])
		time.Sleep(time.Hour)
		if slices.Contains(calls.segments(nodetest.OpRead), segments[1].String()) {
			t.Error("a segment that was found sound is downloaded again")
		}
	})
}

// duringRemoteScrub gives a test remote nodes whose scrub is due, and a fifth done.
func duringRemoteScrub(t *testing.T, test func(*testing.T, *volume, []format.SegmentID)) {
	t.Parallel()
	simulateWith(t, stripe.Options{FixedRoles: true}, func(t *testing.T, v *volume) {
		var segments []format.SegmentID
		for range 16 {
			segments = append(segments, v.write(4))
		}
		v.remote, v.options.Bookmark, v.options.Rate = true, filepath.Join(t.TempDir(), "scrub"), 1<<20
		v.options.ScrubEvery = 24 * time.Hour
		time.Sleep(2 * v.options.ScrubEvery)
		v.reopen(func() {})
		v.startDaemon()
		time.Sleep(2 * brief)
		test(t, v, segments)
	})
}

func (v *volume) away(d time.Duration, ids ...int) {
	for _, offline := range []bool{true, false} {
		for _, i := range ids {
			v.nodes[i].SetOffline(offline)
		}
		v.fleet.Probe(v.t.Context())
		if offline {
			time.Sleep(d)
		}
	}
}

func (v *volume) expectFreshStamps() {
	v.t.Helper()
	if oldest, _ := v.fleet.LastScrubbed(); time.Since(oldest) > v.options.ScrubEvery {
		v.t.Errorf("a node was last scrubbed %s ago", time.Since(oldest))
	}
}

func TestRemoteScrubOutlastsAnOutage(t *testing.T) {
	for name, c := range map[string]struct {
		length time.Duration
		nodes  []int
	}{
		"one node, briefly":  {time.Minute, []int{0}},
		"one node, for long": {2 * time.Hour, []int{0}},
		"all nodes":          {2 * time.Hour, []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9}},
	} {
		t.Run(name, func(t *testing.T) {
			duringRemoteScrub(t, func(t *testing.T, v *volume, segments []format.SegmentID) {
				whole, calls := v.shares(), record(v.nodes[9])
				v.damage(0, segments[15], tamper.Fault{Chosen: tamper.Stripe(3)})
				v.away(c.length, c.nodes...)
				time.Sleep(15 * time.Minute)
				if slices.Contains(calls.segments(nodetest.OpRead), segments[0].String()) {
					t.Error("a share that was found sound is downloaded again")
				}
				v.expectShares(whole)
				v.expectFreshStamps()
			})
		})
	}
}

func TestRemoteScrubEndsBesideANodeThatDropsAtEveryRead(t *testing.T) {
	duringRemoteScrub(t, func(t *testing.T, v *volume, segments []format.SegmentID) {
		v.nodes[0].SetHook(func(op nodetest.Op) error {
			if op.Kind == nodetest.OpRead && op.Name == segments[8].String() {
				return node.ErrOffline
			}
			return nil
		})
		time.Sleep(time.Hour)
		if scrubs := v.totals().Scrubs; scrubs != 1 {
			t.Errorf("%d scrubs have ended", scrubs)
		}
		v.nodes[0].SetHook(nil)
		time.Sleep(15 * time.Minute)
		v.expectFreshStamps()
	})
}

// Each try downloads the helpers' shares.
func TestRemoteRepairThatKeepsFailingIsSeldomTried(t *testing.T) {
	for _, refusal := range []error{syscall.ENOSPC, node.ErrOffline} {
		t.Run(refusal.Error(), func(t *testing.T) {
			t.Parallel()
			simulateWith(t, stripe.Options{FixedRoles: true}, func(t *testing.T, v *volume) {
				lost, later := v.write(4), v.write(4)
				whole := v.shares()
				v.remote = true
				v.reopen(func() { v.nodes[0].Delete(lost.String()) })
				var tries atomic.Int64
				v.nodes[0].SetHook(func(op nodetest.Op) error {
					if op.Kind.Mutates() && op.Name == lost.String() {
						tries.Add(1)
						return refusal
					}
					return nil
				})
				v.startDaemon()
				time.Sleep(3 * time.Hour)
				if n := tries.Load(); n == 0 || n > 12 {
					t.Errorf("it was tried %d times", n)
				}

				v.nodes[1].Delete(later.String())
				v.fleet.Probe(t.Context())
				time.Sleep(time.Minute)
				v.expectShares(whole, 1)
				v.nodes[0].SetHook(nil)
				time.Sleep(time.Hour + time.Minute)
				v.expectShares(whole)
			})
		})
	}
}

func TestRemoteNodeOverItsQuotaIsNotSentAllThatItLacks(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		const segments = 16
		for range segments {
			v.write(1)
		}
		v.remote = true
		v.reopen(func() { v.wipe(0) })
		var tries atomic.Int64
		v.nodes[0].SetHook(func(op nodetest.Op) error {
			if id, ok := format.ParseSegmentName(op.Name); ok && op.Kind.Mutates() && id.Kind == format.KindData {
				tries.Add(1)
				return syscall.ENOSPC
			}
			return nil
		})
		if _, err := v.Repair(t.Context()); !errors.Is(err, syscall.ENOSPC) || tries.Load() > segments/2 {
			t.Errorf("after %d tries the repair gave %v", tries.Load(), err)
		}
	})
}

func TestRemoteCheckOfASmallRepairStaysSmallOverDroppedLinks(t *testing.T) {
	t.Parallel()
	simulateWith(t, stripe.Options{FixedRoles: true}, func(t *testing.T, v *volume) {
		untouched, lost := v.write(4), v.write(4)
		v.write(1) // the last file of a node that fell behind is checked too
		whole := v.shares()
		v.remote = true
		v.reopen(func() { v.nodes[rebuiltNode].Delete(lost.String()) })
		v.repair()
		v.damage(rebuiltNode, lost, tamper.Fault{Chosen: tamper.Stripe(3)})
		v.away(time.Minute, rebuiltNode)

		// It drops again during the check, and is back before the others have been read.
		var dropped atomic.Bool
		v.nodes[rebuiltNode].SetHook(func(op nodetest.Op) error {
			if op.Kind == nodetest.OpRead && op.Name == untouched.String() {
				t.Error("a segment that was not rebuilt is downloaded")
			}
			if op.Kind == nodetest.OpRead && op.Name == lost.String() && !dropped.Swap(true) {
				return node.ErrOffline
			}
			return nil
		})
		v.nodes[9].SetHook(func(op nodetest.Op) error {
			if op.Kind == nodetest.OpRead {
				time.Sleep(10 * time.Second)
			}
			return nil
		})
		v.runFor(5 * time.Minute)
		v.expectShares(whole)
	})
}
