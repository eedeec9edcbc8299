package fleet

import (
	"fmt"
	"math"
	"slices"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
)

// state is what Fleet.mu guards, and its methods all need that lock. Only the
// atomic fields and the log may be used without it.
type state struct {
	view      *membership.View
	catalog   *catalog.Catalog
	locations []*location                 // set by setLocations
	at        map[format.NodeID]*location // set by assign
	watch     func(*location)             // set by Watch

	reader      bool // fixed; see Options
	lossesKnown bool // a scrub has told which stripes are beyond repair

	log     zerolog.Logger
	changes atomic.Uint64
	space   atomic.Pointer[Space]
	freeing atomic.Int32 // writes under way that lead to free space
}

func (s *state) setLocations(all []*location) {
	s.view.Locations = nil
	for _, loc := range all {
		s.catalog.Add(loc.Node)
		s.view.Locations = append(s.view.Locations, loc.Location)
		if s.watch != nil && !slices.Contains(s.locations, loc) {
			s.watch(loc)
		}
	}
	s.locations = all
}

// locationNamed returns nil if there is none.
func (s *state) locationNamed(name string) *location {
	if i := slices.IndexFunc(s.locations, func(loc *location) bool { return loc.Name == name }); i >= 0 {
		return s.locations[i]
	}
	return nil
}

func (s *state) enact(r format.Roster) error {
	defer s.assign()
	return s.view.Enact(r)
}

// assign connects the nodes that were found, and disconnects the others.
func (s *state) assign() {
	seats := s.view.Assign()
	nodes := map[format.NodeID]*catalog.Node{}
	s.at = map[format.NodeID]*location{}
	for _, loc := range s.locations {
		seat, member := seats[loc.Location]
		loc.ID, loc.Member = seat.Node, member
		if member {
			s.at[loc.ID], nodes[loc.ID] = loc, loc.Node
		}
		usable := loc.failure == nil && loc.Probe.Err == nil && !loc.closed
		switch {
		case seat.Identified && !loc.Present && usable:
			s.connect(loc)
		case !seat.Identified && loc.Present:
			loc.disconnect()
			s.changes.Add(1)
		}
	}
	s.catalog.Seat(nodes)
	s.measure()
}

func (s *state) connect(loc *location) {
	loc.conn = &Connection{
		ID: loc.ID, loc: loc, superseded: s.view.Admit(loc.Location), unchecked: map[format.SegmentID]bool{},
		foundIn: loc.Probe.Identity.Roster.Epoch,
	}
	if loc.Listed {
		loc.conn.tail = loc.Tail(math.MaxUint64)
	}
	loc.Present, loc.Joined = true, 0
	s.recallStamp(loc.conn, loc.Probe.Identity.Scrubbed)
	loc.recallChecks()
	s.changes.Add(1)
}

func (s *state) measure() {
	if len(s.view.Schemes) == 0 {
		return
	}
	space, readmitted := s.catalog.Measure(s.freeing.Load() > 0)
	space.Disks = space.Disks && !slices.ContainsFunc(s.locations, func(loc *location) bool { return !loc.node.Appends() })
	s.space.Store(&space)
	if readmitted {
		s.changes.Add(1)
	}
}

func (s *state) connections(scheme *format.Scheme) Connections {
	conns := make(Connections, len(scheme.Members))
	for i, id := range scheme.Members {
		if loc := s.at[id]; loc != nil {
			conns[i] = loc.conn
		}
	}
	return conns
}

// present returns the connections of the nodes that count, in no generation's order.
func (s *state) present(counts func(*catalog.Node) bool) (conns Connections) {
	for _, loc := range s.locations {
		if loc.Present && counts(loc.Node) {
			conns = append(conns, loc.conn)
		}
	}
	return conns
}

func every(*catalog.Node) bool { return true }

// quorum returns nil if the nodes that count may write.
func (s *state) quorum(counts func(*catalog.Node) bool) error {
	if s.view.Fence.Raised {
		return ErrFenced
	}
	if ok, missing := s.catalog.Quorum(counts); !ok {
		return fmt.Errorf("%w: %s", ErrNoQuorum, s.describe(missing...))
	}
	return nil
}

// since returns the epoch from which a present node has kept all that it was sent.
func (s *state) since(n *catalog.Node) uint64 {
	if s.at[n.ID].conn.superseded {
		return format.Never
	}
	return n.Probe.Identity.Since
}
