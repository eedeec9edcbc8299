package alert

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
)

const day = 24 * time.Hour

// A simulation has a Watcher look at a condition every half minute of simulated time.
type simulation struct {
	Condition
	t       *testing.T
	watcher *Watcher
	now     time.Time
	heard   []Event
}

func simulate(t *testing.T) *simulation {
	s := &simulation{t: t, watcher: NewWatcher("/vol.json", 30*day), now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	s.Nodes = []fleet.NodeReport{{ID: 0, State: fleet.OK}, {ID: 7, State: fleet.OK, Location: "/disk"}}
	s.CanLose, s.TotalBytes, s.FreeBytes, s.Scrubbed = 3, 1000, 500, s.now
	s.want(time.Hour, "")
	return s
}

func (s *simulation) pass(d time.Duration) {
	for end := s.now.Add(d); s.now.Before(end); s.now = s.now.Add(30 * time.Second) {
		s.heard = append(s.heard, s.watcher.Look(s.now, s.Condition)...)
	}
}

// want lets time pass, and checks the events since the last check.
func (s *simulation) want(d time.Duration, want string) {
	s.t.Helper()
	s.pass(d)
	var got []string
	for _, e := range s.heard {
		name := string(e.Kind)
		if e.Node != nil {
			name += fmt.Sprint(":", *e.Node)
		}
		got = append(got, name)
	}
	if s.heard = nil; strings.Join(got, " ") != want {
		s.t.Fatalf("heard %q, want %q", got, want)
	}
}

func TestEachTroubleIsToldAtOnceAndThenDaily(t *testing.T) {
	for want, trouble := range map[string]func(*Condition){
		"node-lost:7":     func(c *Condition) { c.Nodes[1].State = fleet.Offline },
		"node-lost:0":     func(c *Condition) { c.Nodes[0].State = fleet.Missing },
		"damage-found:7":  func(c *Condition) { c.Nodes[1].State = fleet.Damaged },
		"nearly-full:7":   func(c *Condition) { c.Nodes[1].State, c.Nodes[1].NoRoom = fleet.Rebuilding, true },
		"nearly-full":     func(c *Condition) { c.FreeBytes = 99 },
		"safety-zero":     func(c *Condition) { c.CanLose = 0 },
		"data-lost":       func(c *Condition) { c.Lost = 1 },
		"writes-stopped":  func(c *Condition) { c.Stopped = "too few nodes" },
		"snapshot-failed": func(c *Condition) { c.SnapshotFailure = errors.New("full") },
	} {
		s := simulate(t)
		trouble(&s.Condition)
		s.want(time.Second, want)
		s.want(day-time.Minute, "")
		s.want(time.Hour, want)
	}
}

func TestFaultsMendedBetweenTwoLooksAreTold(t *testing.T) {
	s := simulate(t)
	faults := &s.Nodes[1].Faults
	faults.Losses.Count++
	s.want(time.Minute, "node-lost:7 node-mended:7")
	faults.Damage.Count++
	faults.Lies.Count++
	s.want(time.Minute, "node-lying:7 damage-found:7 node-mended:7")
	s.want(3*day, "")
}

func TestNodeIsMendedOnlyOnceItIsWhole(t *testing.T) {
	s := simulate(t)
	s.Nodes[1].State = fleet.Missing
	s.want(time.Minute, "node-lost:7")
	s.Nodes[1].State = fleet.Rebuilding
	s.want(time.Hour, "")
	s.Nodes[1].State = fleet.OK
	s.want(time.Second, "node-mended:7")
}

func TestNodeThatLacksFilesFromTheStartIsToldOnce(t *testing.T) {
	s := simulate(t)
	s.watcher, s.Nodes[1].State = NewWatcher("/vol.json", 0), fleet.Rebuilding
	s.want(time.Minute, "node-lost:7")
	s.Nodes[1].Faults.Losses.Count++
	s.Nodes[1].State = fleet.OK
	s.want(time.Minute, "node-mended:7")
}

func TestFlappingCausesNoFloodAndHidesNothing(t *testing.T) {
	for _, period := range []time.Duration{30 * time.Second, 5 * time.Minute, 2 * time.Hour} {
		s := simulate(t)
		for start := s.now; s.now.Sub(start) < 2*day; {
			s.Nodes[1].State, s.CanLose = fleet.Offline, 0
			s.pass(period)
			for _, e := range s.heard[len(s.heard)-1:] {
				if e.Kind == NodeMended {
					t.Fatal("the last word on a node that is lost is that it is mended")
				}
			}
			s.Nodes[1].State, s.CanLose = fleet.OK, 1
			s.Totals.Scrubs++
			s.pass(period)
		}
		if len(s.heard) > 25 {
			t.Errorf("flapping every %s gave %d events in two days", period, len(s.heard))
		}
		s.heard = nil
		s.want(2*day, "node-mended:7")
		s.Nodes[1].Faults.Losses.Count++
		s.want(time.Second, "node-lost:7 node-mended:7")
	}
}

func TestFreeSpaceThatHoversIsToldOnce(t *testing.T) {
	s := simulate(t)
	for range 5 {
		s.FreeBytes = 99
		s.pass(time.Hour)
		s.FreeBytes = 110
		s.pass(time.Hour)
	}
	s.want(0, "nearly-full")
}

func TestScrubsThatEndAndThatAreOverdue(t *testing.T) {
	s := simulate(t)
	s.now = s.now.Add(44 * day)
	s.want(time.Hour, "")
	s.Scrubbed = time.Time{} // a rebuild must not restart the count
	s.want(day, "scrub-overdue")
	s.Scrubbed, s.Totals.Scrubs, s.Totals.DamagedBlocks = s.now, 1, 4
	s.want(2*day, "scrub-ended")

	s.Totals.Scrubs, s.Totals.DamagedBlocks = 2, 5
	if s.pass(time.Second); len(s.heard) != 1 || !strings.Contains(s.heard[0].Message, " 1 damaged") {
		t.Errorf("heard %+v", s.heard)
	}
	s.heard, s.watcher = nil, NewWatcher("/vol.json", 0)
	s.now, s.Totals.Scrubs = s.now.Add(1000*day), 0
	s.want(time.Hour, "")
}

func TestMessageIsOneSafeLine(t *testing.T) {
	s := simulate(t)
	s.Nodes[1].State, s.Nodes[1].Reason = fleet.Offline, "the server says\nBcc: all\x1b[2J"
	if s.pass(time.Second); s.heard[0].Message != `node 7 at "/disk" is offline: the server says\nBcc: all\x1b[2J` {
		t.Errorf("the message is %q", s.heard[0].Message)
	}
}
