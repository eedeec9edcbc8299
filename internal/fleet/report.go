package fleet

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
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
	Unlisted bool  // it is present, and what it holds is not all known yet
	Backlog  int64 // bytes that it lacks
	Stored   int64
	Info     node.Info
	Scrubbed time.Time // zero if it has been rebuilt since
	NoRoom   bool      // for a commit, or for what it lacks
	Detached bool
	Faults   Faults
	node.Traffic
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
	r := Report{Writable: f.quorum((*catalog.Node).TakesWrites) == nil}
	if len(f.view.Schemes) == 0 {
		return r
	}
	newest := f.view.Newest()
	r.CanLose = newest.Code.CanLose(f.connections(newest).Alive())
	backlog := map[format.NodeID]int64{}
	for short, bytes := range f.catalog.Shortages {
		r.CanLose = min(r.CanLose, short.CanLose)
		for _, id := range short.Scheme.IDs(short.Scheme.All() &^ short.Sound) {
			backlog[id] += bytes
		}
	}
	r.Lost = f.catalog.LostCount()
	leaving := slices.DeleteFunc(f.view.Roster.Members(), func(id format.NodeID) bool { return newest.Position(id) >= 0 })
	for _, id := range slices.Concat(newest.Members, leaving) {
		r.Nodes = append(r.Nodes, f.reportNode(id, backlog[id]))
	}
	return r
}

func (s *state) reportNode(id format.NodeID, backlog int64) NodeReport {
	n := NodeReport{ID: id, Backlog: backlog}
	for _, scheme := range s.view.Schemes {
		i := scheme.Position(id)
		n.Leaving = i < 0
		if i >= 0 {
			n.Group, n.Parity = scheme.Code.Group(i), !scheme.Code.IsData(i)
		}
	}
	loc := s.at[id]
	if loc != nil {
		n.Location, n.Info, n.Present = loc.Name, loc.Probe.Info, loc.Present
		n.Known = s.view.Claim(loc.Location) != nil && loc.Probe.Identity.Node == id
		n.Traffic, n.Detached, n.Faults = loc.node.Traffic(), loc.node.Detached(), loc.faults
	}
	if !n.Present {
		n.State, n.Reason = s.absence(id)
		return n
	}
	n.Stored, n.Unlisted = loc.Stored, !loc.Listed
	if at := loc.conn.scrubbed; at != 0 {
		n.Scrubbed = time.Unix(at, 0)
	}
	n.NoRoom = s.noRoom(loc, backlog) || s.catalog.Full(loc.Node)
	n.State, n.Reason = s.condition(loc, backlog, s.catalog.Damage(loc.Node))
	return n
}

func (s *state) noRoom(loc *location, backlog int64) bool {
	return backlog > 0 && backlog > s.catalog.SpareRoom(loc.Node)
}

// condition gives the state of a node that is present.
func (s *state) condition(loc *location, backlog int64, damage string) (State, string) {
	const remedy = "; free some of it, or remove files and run lrcfs compact"
	switch {
	case loc.Refusal() != 0:
		return Offline, "its disk takes no writes: " + loc.Refusal().Error() + "; make it writable, or replace it"
	case loc.presumed:
		return Damaged, "its identity file is lost or damaged"
	case s.view.MissedPassphrase(loc.Probe.Identity):
		return Damaged, "it missed a change of the passphrase, and still has the key as it was before"
	case damage != "":
		return Damaged, damage
	case loc.accused != "":
		return Damaged, loc.accused
	case s.noRoom(loc, backlog):
		return Rebuilding, "its disk has no room for what it lacks" + remedy
	case s.catalog.Full(loc.Node):
		return Full, "its disk is full" + remedy
	case backlog > 0 && s.since(loc.Node) == 0:
		return Rebuilding, "it lacks some segments"
	case backlog > 0, !s.catalog.Loaded() && s.since(loc.Node) != 0:
		return Rebuilding, "it is being refilled"
	}
	return OK, ""
}

// Describe names nodes, with their locations and troubles, for an error message.
func (f *Fleet) Describe(ids []format.NodeID) string {
	return read(f, func() string { return f.describe(ids...) })
}

func (s *state) describe(ids ...format.NodeID) string {
	parts := make([]string, len(ids))
	for i, id := range ids {
		parts[i] = fmt.Sprintf("node %d", id)
		loc := s.at[id]
		if loc != nil {
			parts[i] += fmt.Sprintf(" at %q", loc.Name)
		}
		if loc == nil || !loc.Present {
			state, reason := s.absence(id)
			parts[i] += fmt.Sprintf(" is %s (%s)", state, reason)
		} else if errno := loc.Refusal(); errno != 0 {
			parts[i] += fmt.Sprintf(" takes no writes (%s)", errno)
		}
	}
	return strings.Join(parts, "; ")
}

// absence says why a node has no connection.
func (s *state) absence(id format.NodeID) (State, string) {
	loc := s.at[id]
	if loc == nil {
		return Offline, "the configuration has no entry for it"
	}
	if err := s.view.Untouchable(loc.Location); err != nil {
		return Offline, err.Error()
	}
	found := loc.Probe
	adopt := fmt.Sprintf("lrcfs repair --node %d", id)
	switch {
	case loc.failure != nil && !errors.Is(loc.failure, node.ErrVanishing):
		return Offline, loc.failure.Error()
	case loc.failure != nil:
		return Missing, "its files are being deleted"
	case s.view.Claim(loc.Location) != nil:
		return Offline, fmt.Sprintf("it holds a stray copy of node %d; %s overwrites that", found.Identity.Node, adopt)
	case found.Identity != nil:
		return Damaged, "its identity is forged"
	case loc.tooSmall != "":
		return Offline, loc.tooSmall
	case !onFilesystem(found.Info, s.view.Peers[id].Filesystem) && found.Owner == nil:
		return Offline, "its disk is not mounted there; if this is a new disk or directory, " + adopt + " adopts it"
	case found.Garbled || loc.Files > 0:
		return Damaged, "its identity file is lost or damaged"
	case !s.catalog.Rebuildable(id):
		return Missing, "it is gone, and too few nodes are left to rebuild it"
	case loc.Hash != s.view.Peers[id].Place:
		return Missing, "it has a new location, which is empty"
	case !found.Info.Exists:
		return Missing, "its directory was deleted"
	}
	return Missing, "it is empty"
}

func onFilesystem(info node.Info, recorded uint64) bool {
	return info.Filesystem == recorded || info.Legacy != 0 && info.Legacy == recorded
}
