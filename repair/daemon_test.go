package repair_test

import (
	"context"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node/nodetest"
	"github.com/lrcfs/lrcfs/test/tamper"
)

func TestReadHealsWhatItMeets(t *testing.T) {
	t.Parallel()
	for reason, lie := range map[string]bool{"fail their checksums": false, "were altered": true} {
		t.Run(reason, func(t *testing.T) {
			simulate(t, func(t *testing.T, v *volume) {
				segment := v.writeEveryRole(2)
				whole := v.shares()
				v.damage(1, segment, tamper.Fault{Chosen: func(b tamper.Block) bool { return b.Stripe == 1 }, Lie: lie})
				v.verify()
				v.expectState(1, fleet.Damaged, reason)
				v.startDaemon()
				time.Sleep(10 * time.Second)
				v.expectShares(whole)
				expectList(t, "log", v.log.starting("node "), "node 1 is damaged", "node 1 is ok")
				if v.totals().Scrubs != 0 {
					t.Error("it took a scrub")
				}
			})
		})
	}
}

func TestOneLogLineForEachChangeOfState(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		v.write(1)
		v.startDaemon()
		for _, event := range []func(){
			func() { v.wipe(2) },
			func() { v.nodes[7].SetOffline(true) },
			func() { v.write(1) },
			func() { v.nodes[7].SetOffline(false) },
		} {
			event()
			time.Sleep(time.Minute)
		}
		expectList(t, "log", v.log.starting("node "),
			"node 2 is missing", "node 2 is rebuilding", "node 2 is ok",
			"node 7 is offline", "node 7 is rebuilding", "node 7 is ok")
	})
}

// Such a disk answers every probe, and so keeps rejoining.
func TestReadOnlyDiskStaysOfflineUntilItTakesWrites(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		v.startDaemon()
		v.nodes[4].SetHook(func(op nodetest.Op) error {
			if op.Kind.Mutates() || op.Kind == nodetest.OpCheckWrite {
				return syscall.EROFS
			}
			return nil
		})
		for range 5 {
			v.write(1)
			time.Sleep(20 * time.Second)
			v.fleet.Probe(t.Context())
			v.expectState(4, fleet.Offline, "read-only file system")
		}
		expectList(t, "log", v.log.starting("node "), "node 4 is offline")
		v.nodes[4].SetHook(nil)
		time.Sleep(2 * time.Minute)
		v.expectHealth()
	})
}

// A lying helper spoils a minimal repair, and only the scrub after it can tell.
func TestScrubFollowsARebuild(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*volume, format.SegmentID){
		"a node":    func(v *volume, _ format.SegmentID) { v.wipe(1) },
		"a segment": func(v *volume, s format.SegmentID) { v.nodes[1].Delete(s.String()) },
	} {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(name, ", restart ", restart), func(t *testing.T) {
				simulate(t, func(t *testing.T, v *volume) {
					segment := v.write(2)
					whole := v.shares()
					v.reopen(func() {
						v.damage(3, segment, tamper.Fault{Chosen: tamper.Everything, Lie: true})
						lose(v, segment)
					})
					repaired := v.repair()
					if restart {
						v.reopen(func() {})
					}
					stop := v.startDaemon()
					time.Sleep(time.Minute)
					v.expectShares(whole)
					v.expectHealth()
					expectList(t, "log", v.log.starting("a node altered"), "a node altered its shares and their checksums")
					if got := v.totals(); got.CheckedBytes == 0 || got.ReadBytes > repaired.ReadBytes {
						t.Errorf("the scrub is not counted apart: %+v", got)
					}

					stop()
					v.reopen(func() {})
					v.startDaemon()
					time.Sleep(time.Minute)
					if got := v.totals(); got.CheckedBytes != 0 {
						t.Errorf("it scrubs again: %+v", got)
					}
				})
			})
		}
	}
}

func TestScrubKeepsItsScheduleAcrossRestarts(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		segment := v.write(1)
		whole := v.shares()
		v.damage(9, segment, tamper.Fault{Chosen: tamper.Everything})
		v.options.ScrubEvery = time.Minute
		for i, want := range []int64{0, 1, 0, 1} {
			v.reopen(func() {})
			stop := v.startDaemon()
			time.Sleep(35 * time.Second)
			stop()
			if v.totals().Scrubs != want {
				t.Fatalf("run %d had %d scrubs, want %d", i, v.totals().Scrubs, want)
			}
		}
		v.expectShares(whole)
	})
}

func TestAskingTakesOverFromTheDaemon(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		var last format.SegmentID
		for range 8 {
			last = v.write(1)
		}
		v.options.Rate = 10_000
		v.reopen(func() { v.wipe(1) })
		v.startDaemon()
		time.Sleep(5 * time.Second)
		if r := v.repair(); r.WrittenBytes == 0 {
			t.Errorf("the repair had nothing to tell: %+v", r)
		}
		v.expectHealth()

		blocks := v.damage(9, last, tamper.Fault{Chosen: tamper.Everything})
		time.Sleep(5 * time.Second)
		if _, scrubbing, _ := v.State(); scrubbing.Total == 0 {
			t.Fatal("no scrub is under way")
		}
		if found := v.scrub(); found.RepairedBlocks != blocks {
			t.Errorf("%+v, want %d blocks", found, blocks)
		}
		time.Sleep(time.Minute)
		if v.totals().Scrubs != 1 {
			t.Errorf("there were %d scrubs", v.totals().Scrubs)
		}
	})
}

func TestDaemonYieldsToReads(t *testing.T) {
	t.Parallel()
	took := map[bool]time.Duration{}
	for _, busy := range []bool{false, true} {
		simulate(t, func(_ *testing.T, v *volume) {
			segment := v.write(1, 1, 1, 1, 1, 1, 1, 1)
			v.reopen(func() { v.nodes[8].Delete(segment.String()) })
			v.nodes[7].SetHook(func(op nodetest.Op) error {
				if op.Name == segment.String() {
					time.Sleep(100 * time.Millisecond)
				}
				return nil
			})
			start := time.Now()
			v.startDaemon()
			for v.totals().WrittenBytes == 0 {
				for f := range v.frames {
					time.Sleep(5 * time.Millisecond)
					if busy {
						v.must(v.store.ReadAt(f, make([]byte, 1), 0))
					}
				}
			}
			took[busy] = time.Since(start)
			v.nodes[7].SetHook(nil)
		})
	}
	if took[true] < took[false]*3/2 {
		t.Errorf("the repair took %s beside reads, and %s alone", took[true], took[false])
	}
}

func TestReturningNodeFetchesWhatItMissedAndDropsWhatWasDeleted(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(*nodetest.Mem) (back func()){
		"offline": func(n *nodetest.Mem) func() {
			n.SetOffline(true)
			return func() { n.SetOffline(false) }
		},
		"restored from an old copy": func(n *nodetest.Mem) func() {
			old := n.Clone()
			return func() { n.Restore(old) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(t *testing.T, v *volume) {
				kept, deleted := v.write(1), v.write(1)
				v.fleet.AllowSweep()
				v.startDaemon()
				back := leave(v.nodes[1])
				missed := v.write(2)
				v.fleet.Drop([]format.SegmentID{deleted})
				time.Sleep(time.Minute)

				calls := record(v.nodes[1])
				back()
				time.Sleep(time.Minute)
				v.expectHealth()
				for i, files := range v.shares() {
					if files[deleted.String()] != nil || files[missed.String()] == nil {
						t.Errorf("node %d has not caught up", i)
					}
				}
				for _, name := range calls.segments(nodetest.OpPut) {
					if name == kept.String() {
						t.Errorf("%s was rebuilt for nothing", name)
					}
				}
				if got := v.totals(); got.Scrubs != 0 || got.CheckedBytes == 0 || got.DamagedBlocks != 0 {
					t.Errorf("want a check of only what was fetched: %+v", got)
				}
			})
		})
	}
}

func TestDamagedIdentitiesAreMendedUnasked(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		v.write(1)
		whole := v.shares()
		calls := record(v.nodes...)
		v.startDaemon()
		for id := range 5 { // more than could be rebuilt
			v.nodes[id].SetFile(format.IdentityName, []byte("rubbish"))
		}
		time.Sleep(time.Minute)
		v.expectHealth()
		v.expectShares(whole)
		expectList[string](t, "rewritten", calls.segments(nodetest.OpPut))
	})
}

// A lostIndex fails every check.
type lostIndex struct{ checks int64 }

func (x *lostIndex) CheckIndex(context.Context) (bool, error) {
	x.checks++
	return false, syscall.EIO
}

func TestScheduledScrubGoesOnAfterAFailedCheckOfTheIndex(t *testing.T) {
	t.Parallel()
	simulate(t, func(t *testing.T, v *volume) {
		index := &lostIndex{}
		v.write(1)
		v.options.ScrubEvery, v.options.Index = time.Minute, index
		v.reopen(func() {})
		stop := v.startDaemon()
		time.Sleep(90 * time.Second)
		stop()
		if index.checks != 1 || v.totals().Scrubs != 1 {
			t.Errorf("%d checks and %d scrubs, want one of each", index.checks, v.totals().Scrubs)
		}
		expectList(t, "log", v.log.starting("the scrub could not"), "the scrub could not mend everything")
	})
}
