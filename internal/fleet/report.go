package fleet

import (
	"fmt"
	"slices"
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
	Full       State = "full"       // its disk has no room even for a commit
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
	Known    bool  // its identity was read, whether or not it is present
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
	r := Report{Writable: f.quorum((*place).takesWrites) == nil}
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
		for _, id := range g.Scheme.IDs(g.Lacking) {
			if err := f.at[id].unknown[g.ID]; err != nil {
				damage[id] = fmt.Sprintf("%s cannot be examined: %s", g.ID, err)
			}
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
		n.Known = f.claim(p) != nil && p.seen.identity.Node == id
		n.Calls, n.Busy = p.traffic.calls.Load(), time.Duration(p.traffic.nanos.Load())
		n.ReadBytes, n.WrittenBytes = p.traffic.read.Load(), p.traffic.written.Load()
	}
	if !n.Present {
		n.State, n.Reason = f.absence(id)
		return n
	}
	n.Stored = p.stored
	if at := p.link.scrubbed; at != 0 {
		n.Scrubbed = time.Unix(at, 0)
	}
	n.State, n.Reason = f.condition(p, backlog, damage)
	return n
}

// condition gives the state of a node that is present.
func (f *Fleet) condition(p *place, backlog int64, damage string) (State, string) {
	const remedy = "; free some of it, or remove files and run lrcfs compact"
	d := f.diskAt(p)
	switch {
	case p.refusal() != 0:
		return Offline, "its disk takes no writes: " + p.refusal().Error() + "; make it writable, or replace it"
	case p.presumed:
		return Damaged, "its identity file is lost or damaged"
	case damage != "":
		return Damaged, damage
	case p.accused != "":
		return Damaged, p.accused
	case backlog > 0 && backlog > f.spareRoom(p):
		return Rebuilding, "its disk has no room for what it lacks" + remedy
	case p.leftOut, p.refusedAsFull(), d.free < d.reserve()/4:
		return Full, "its disk is full" + remedy
	case backlog > 0 && f.since(p) == 0:
		return Rebuilding, "it lacks some segments"
	case backlog > 0, f.catalog == nil && f.since(p) != 0:
		return Rebuilding, "it is being refilled"
	}
	return OK, ""
}

// Settled returns the positions that have been left alone for long enough to
// be repaired unasked.
func (f *Fleet) Settled(s *format.Scheme) lrc.Set {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.positions(s, (*place).settled)
}
