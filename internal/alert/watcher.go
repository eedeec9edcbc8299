package alert

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/repair"
)

// scrubsPerDay are told of at most. A disk that keeps being emptied prompts one each time.
const scrubsPerDay = 5

// A Condition is what is known of a volume at one moment.
type Condition struct {
	fleet.Report
	Totals                repair.Totals
	LostBefore            bool      // an earlier process found stripes beyond repair
	Stopped               string    // why it takes no writes, or empty
	TotalBytes, FreeBytes int64     // zero if unknown
	Scrubbed              time.Time // zero if a node has been rebuilt since
	SnapshotFailure       error
}

// A Watcher compares each condition with those before. It does no I/O.
type Watcher struct {
	config     string
	scrubEvery time.Duration

	alarms     map[subject]*alarm
	faults     map[format.NodeID]fleet.Faults
	scrubs     repair.Totals // as of the last scrub that ended
	scrubsTold []time.Time   // within a day
	scrubbed   time.Time     // the last scrub that is known, or else the first look

	now    time.Time
	events []Event
}

// A subject is a kind of trouble, of one node or of the volume.
type subject struct {
	kind   Kind
	ofNode bool
	node   format.NodeID
}

// NewWatcher returns a Watcher for the volume of a configuration file.
func NewWatcher(config string, scrubEvery time.Duration) *Watcher {
	return &Watcher{config: config, scrubEvery: scrubEvery, alarms: map[subject]*alarm{}, faults: map[format.NodeID]fleet.Faults{}}
}

// Look returns the events that are due.
func (w *Watcher) Look(now time.Time, c Condition) []Event {
	first := w.now.IsZero()
	w.now, w.events = now, nil
	for _, n := range c.Nodes {
		w.lookAtNode(n, first)
	}
	w.lookAtVolume(c)
	w.lookAtScrubs(c)
	return w.events
}

func (w *Watcher) tell(s subject, message string) {
	e := Event{Kind: s.kind, Time: w.now.Truncate(time.Second), Message: text.Line(message), Config: text.Unicode(w.config)}
	if s.ofNode {
		e.Node = &s.node
	}
	w.events = append(w.events, e)
}

func (w *Watcher) alarm(s subject) *alarm {
	if w.alarms[s] == nil {
		w.alarms[s] = new(alarm)
	}
	return w.alarms[s]
}

// check tells of a trouble if it is there, and reports whether its alarm has just ended.
// Between bad and well an alarm stays as it is.
func (w *Watcher) check(s subject, bad, well bool, message string) (ended bool) {
	if bad && w.alarm(s).sound(w.now) {
		w.tell(s, message)
	}
	return w.alarm(s).rest(w.now, well)
}

func (w *Watcher) lookAtNode(n fleet.NodeReport, first bool) {
	before, ok := w.faults[n.ID], n.State == fleet.OK
	w.faults[n.ID] = n.Faults
	name := fmt.Sprintf("node %d at %q", n.ID, n.Location)
	var ended, raised bool
	trouble := func(kind Kind, shows bool, tally, earlier fleet.Tally, what string) {
		message := fmt.Sprintf("%s %s: %s", name, what, tally.Reason)
		if shows {
			message = fmt.Sprintf("%s is %s: %s", name, n.State, n.Reason)
		}
		s := subject{kind, true, n.ID}
		ended = w.check(s, shows || tally.Count > earlier.Count, ok, message) || ended
		raised = raised || w.alarm(s).raised
	}
	// What a node lacks from the start may be replaced by a rewrite, and so never be counted.
	lost := n.State == fleet.Missing || n.State == fleet.Offline || first && n.State == fleet.Rebuilding
	trouble(NodeLost, lost, n.Faults.Losses, before.Losses, "was lost")
	trouble(NodeLying, false, n.Faults.Lies, before.Lies, "has lied, so treat it as exposed")
	trouble(DamageFound, n.State == fleet.Damaged, n.Faults.Damage, before.Damage, "had damage")
	trouble(NearlyFull, n.NoRoom, fleet.Tally{}, fleet.Tally{}, "")
	if ended && !raised {
		w.tell(subject{NodeMended, true, n.ID}, name+" is ok again")
	}
}

func (w *Watcher) lookAtVolume(c Condition) {
	trouble := func(kind Kind, bad bool, message string) { w.check(subject{kind: kind}, bad, !bad, message) }
	trouble(DataLost, c.Lost > 0 || c.LostBefore, "some stripes are beyond repair; lrcfs scrub names the files")
	trouble(SafetyZero, c.CanLose <= 0, "no more nodes may be lost: the next loss can cost files")
	trouble(WritesStopped, c.Stopped != "", "the volume takes no writes: "+c.Stopped)
	trouble(SnapshotFailed, c.SnapshotFailure != nil, fmt.Sprint("timed snapshots fail: ", c.SnapshotFailure))
	w.check(subject{kind: NearlyFull}, c.FreeBytes < c.TotalBytes/10, c.FreeBytes >= c.TotalBytes/8,
		fmt.Sprintf("the volume is nearly full: %s of %s are free", size(c.FreeBytes), size(c.TotalBytes)))
}

func (w *Watcher) lookAtScrubs(c Condition) {
	if now, before := c.Totals, w.scrubs; now.Scrubs > before.Scrubs {
		w.scrubs = now
		w.scrubsTold = slices.DeleteFunc(w.scrubsTold, func(t time.Time) bool { return w.now.Sub(t) >= 24*time.Hour })
		if len(w.scrubsTold) < scrubsPerDay {
			w.scrubsTold = append(w.scrubsTold, w.now)
			w.tell(subject{kind: ScrubEnded}, fmt.Sprintf("a scrub has checked %s: %d damaged blocks, %d repaired",
				size(now.CheckedBytes-before.CheckedBytes), now.DamagedBlocks-before.DamagedBlocks, now.RepairedBlocks-before.RepairedBlocks))
		}
	}
	w.scrubbed = cmp.Or(c.Scrubbed, w.scrubbed, w.now)
	// A scrub is dated by its start, and may take long.
	age := w.now.Sub(w.scrubbed)
	overdue := w.scrubEvery > 0 && age-w.scrubEvery > max(w.scrubEvery/2, time.Minute)
	w.check(subject{kind: ScrubOverdue}, overdue, !overdue,
		fmt.Sprintf("the scrub is overdue: no whole one has been made since %s", w.scrubbed.Format(time.DateTime)))
}

func size(bytes int64) string { return humanize.IBytes(uint64(max(bytes, 0))) }
