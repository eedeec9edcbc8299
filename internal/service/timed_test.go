package service

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/ledger/ledgertest"
	"github.com/lrcfs/lrcfs/internal/retention"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// A schedule is a volume with timed snapshots, on a simulated clock that starts with the year 2000.
type schedule struct {
	*service
	t      *testing.T
	rig    *ledgertest.Rig
	policy retention.Policy
	stop   func()
	files  int
}

func onSchedule(t *testing.T, policy retention.Policy, test func(*schedule)) {
	synctest.Test(t, func(t *testing.T) {
		s := &schedule{t: t, rig: ledgertest.NewWith(t, ledgertest.Default, ledger.Options{Manual: true}), policy: policy}
		s.check(volume.Format(s.rig.Ledger, 0, 0))
		s.mount()
		defer func() { s.stop() }()
		test(s)
	})
}

func (s *schedule) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *schedule) mount() {
	s.service = &service{ledger: s.rig.Ledger}
	s.config.Store(&config.Config{Snapshots: s.policy})
	s.stop = background(s.keepSnapshots)
	s.pass(time.Second)
}

func (s *schedule) remount() {
	s.stop()
	s.rig.Reopen()
	s.mount()
}

func (s *schedule) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (s *schedule) change() {
	s.files++
	s.check(s.withVolume(func(v *volume.Volume) error {
		_, err := v.Create(volume.Root, fmt.Sprint(s.files), volume.Spec{Mode: syscall.S_IFREG})
		return err
	}))
}

func (s *schedule) want(names string) {
	s.t.Helper()
	var got []string
	for _, snap := range s.ledger.Snapshots() {
		got = append(got, strings.Replace(snap.Name, "2000-01-", "", 1))
	}
	if strings.Join(got, " ") != names {
		s.t.Fatalf("the snapshots are %s, want %s", got, names)
	}
}

func (s *schedule) calls() (calls int64) {
	for _, n := range s.rig.Fleet.Report().Nodes {
		calls += n.Calls + n.Reads
	}
	return calls
}

func TestTimedSnapshotsExpireAndThoseByHandStay(t *testing.T) {
	onSchedule(t, retention.Policy{Hourly: 2, Daily: 2}, func(s *schedule) {
		s.want("auto-01T000000Z")
		s.check(s.ledger.CreateSnapshot("auto-2000-01-01T000001Z")) // the very name that a timed one would get now
		for range 51 {
			s.change()
			s.pass(time.Hour)
		}
		s.want("auto-01T000001Z auto-02T000000Z auto-03T000000Z auto-03T020000Z auto-03T030000Z")
	})
}

func TestIdleVolumeTakesNoSnapshotAndTouchesNoNode(t *testing.T) {
	onSchedule(t, retention.Policy{Hourly: 1}, func(s *schedule) {
		before := s.calls()
		s.pass(72 * time.Hour)
		if calls := s.calls() - before; calls != 0 {
			s.t.Errorf("the nodes had %d calls", calls)
		}
		s.remount()
		s.check(s.ledger.Compact(s.t.Context(), nil))
		s.pass(90 * time.Minute)
		s.want("auto-01T000000Z")

		s.change() // were it an rm, the one snapshot must not go for it at once
		s.pass(20 * time.Minute)
		s.want("auto-01T000000Z")
		s.pass(10 * time.Minute)
		s.want("auto-04T020000Z")
	})
}

func TestChangesOfAnEarlierMountGetTheirSnapshot(t *testing.T) {
	onSchedule(t, retention.Policy{Hourly: 5}, func(s *schedule) {
		s.check(s.ledger.CreateSnapshot("mine")) // so the change is noted under another snapshot
		s.change()
		s.remount()
		s.want("auto-01T000000Z mine")
		s.stop()
		s.pass(90 * time.Minute)
		s.remount()
		s.want("auto-01T000000Z mine auto-01T013002Z")
	})
}

func TestFailedSnapshotIsTriedAgainAndCostsNoOther(t *testing.T) {
	onSchedule(t, retention.Policy{Hourly: 1}, func(s *schedule) {
		s.change()
		plug := func(in bool) {
			for _, n := range s.rig.Nodes {
				n.SetOffline(!in)
			}
			s.rig.Fleet.Probe(s.t.Context())
		}
		plug(false)
		s.pass(65 * time.Minute)
		s.want("auto-01T000000Z")
		if s.snapshotFailure() == nil {
			s.t.Error("the failure does not show")
		}
		plug(true)
		s.pass(time.Minute)
		s.want("auto-01T010600Z")
		s.check(s.snapshotFailure())
	})
}
