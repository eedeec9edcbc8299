package fleet

import (
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// State is a node's condition in one word.
type State string

// The states of a node.
const (
	OK         State = "ok"
	Missing    State = "missing"    // deleted or emptied; it will be made again
	Offline    State = "offline"    // out of reach, and left alone
	Rebuilding State = "rebuilding" // present, and short of some segments
	Damaged    State = "damaged"    // it holds wrong bytes
)

// A NodeReport describes one node.
type NodeReport struct {
	ID       format.NodeID
	Location string
	Group    int
	Parity   bool
	Leaving  bool // it has no place in the newest generation
	State    State
	Reason   string
	Present  bool
	Backlog  int64 // bytes that it lacks
	Stored   int64
	Info     node.Info
	Scrubbed time.Time // zero if it has been rebuilt since

	Calls, ReadBytes, WrittenBytes int64
	Busy                           time.Duration // spent in Calls
}

// A Report describes the nodes and the protection that they give.
type Report struct {
	Nodes    []NodeReport
	CanLose  int // further nodes, for the worst segment; -1 if that cannot be read
	Lost     int // segments with stripes beyond repair
	Writable bool
}

// Report tells what is known now, without asking the nodes.
func (f *Fleet) Report() Report {
	f.mu.RLock()
	defer f.mu.RUnlock()
	r := Report{Writable: f.quorum(func(p *place) bool { return p.link != nil }) == nil}
	if len(f.schemes) == 0 {
		return r
	}
	newest := f.schemes[len(f.schemes)-1]
	r.CanLose = newest.Code.CanLose(f.links(newest).Alive())
	backlog, damage := map[format.NodeID]int64{}, map[format.NodeID]string{}
	for _, g := range f.gaps() {
		r.CanLose = min(r.CanLose, g.Scheme.Code.CanLose(g.Sound))
		for _, id := range g.Scheme.IDs(g.Scheme.All() &^ g.Sound) {
			backlog[id] += g.Length
		}
		for _, id := range g.Scheme.IDs(g.Suspect) {
			damage[id] = fmt.Sprintf("%s: %s", g.ID, f.at[id].suspect[g.ID])
		}
	}
	r.Lost = f.lostSegments()
	ids := slices.Clone(newest.Members)
	for _, id := range f.roster.Members() {
		if newest.Position(id) < 0 {
			ids = append(ids, id)
		}
	}
	for _, id := range ids {
		r.Nodes = append(r.Nodes, f.reportNode(id, backlog[id], damage[id]))
	}
	return r
}

func (f *Fleet) reportNode(id format.NodeID, backlog int64, damage string) NodeReport {
	n := NodeReport{ID: id, Backlog: backlog}
	for _, s := range f.schemes {
		i := s.Position(id)
		if n.Leaving = i < 0; i >= 0 {
			n.Group, n.Parity = s.Code.Group(i), !s.Code.IsData(i)
		}
	}
	p := f.at[id]
	if p != nil {
		n.Location, n.Info, n.Present = p.node.Location(), p.seen.info, p.link != nil
		n.Calls, n.Busy = p.traffic.calls.Load(), time.Duration(p.traffic.nanos.Load())
		n.ReadBytes, n.WrittenBytes = p.traffic.read.Load(), p.traffic.written.Load()
	}
	if !n.Present {
		n.State, n.Reason = f.absence(id)
		return n
	}
	n.Stored = p.stored()
	if at := p.link.scrubbed; at != 0 {
		n.Scrubbed = time.Unix(at, 0)
	}
	switch refusal := syscall.Errno(p.refusal.Load()); {
	case backlog > 0 && refusal != 0:
		n.State, n.Reason = Offline, "its disk takes no writes: "+refusal.Error()
	case damage != "":
		n.State, n.Reason = Damaged, damage
	case p.accused != "":
		n.State, n.Reason = Damaged, p.accused
	case backlog > p.seen.info.Free:
		n.State, n.Reason = Rebuilding, "its disk has no room for what it lacks"
	case backlog > 0 && f.since(p) == 0:
		n.State, n.Reason = Rebuilding, "it lacks some segments"
	case backlog > 0, f.catalog == nil && f.since(p) != 0:
		n.State, n.Reason = Rebuilding, "it is being refilled"
	default:
		n.State = OK
	}
	return n
}

// Settled returns the positions that have been left alone for long enough to
// be repaired unasked.
func (f *Fleet) Settled(s *format.Scheme) lrc.Set {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.positions(s, (*place).settled)
}
