package stripe

import (
	"context"
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// The commit in force is chosen here, and only here. An acknowledged commit is on
// all its members, which are a quorum, so Head takes these steps:
//
//  1. The floor is the later of the roster's and of this host's last acknowledged
//     commit. No earlier commit may be chosen.
//  2. latest finds the last signed commit header on any node, from the floor on.
//     Nodes with many files are not searched if this host made the last commit and
//     then closed the volume: that commit is the floor.
//  3. noneHidden fails if the nodes that we cannot read form a quorum, since a
//     later commit could then exist unseen.
//  4. If that commit decodes, it is in force. If not, skipIfTorn takes the one
//     before, but only given a witness: a member that has lost nothing since and
//     still lacks a part of the commit, which proves it was never acknowledged.
//
// Rivals then looks for other histories. The choice becomes final with the next
// commit, and before that nothing may be deleted.

// Head returns the commit in force. known is the last commit
// that this host saw acknowledged, if it remembers one. Rather than return an
// older state than was acknowledged, Head fails with ErrRollback and names the
// nodes that it needs.
func (s *Store) Head(known format.Frame) (format.Header, error) {
	if s.Locked() {
		return format.Header{}, ErrLocked
	}
	floor := s.fleet.Roster().Floor
	if known.Compare(floor) > 0 {
		floor = known
	}
	latest, unread, err := s.findLatest(floor, known)
	if err != nil {
		return format.Header{}, err
	}
	if err := s.noneHidden(max(latest.Frame.Segment.Epoch, floor.Segment.Epoch), unread); err != nil {
		return format.Header{}, err
	}
	if !latest.IsCommit() {
		return format.Header{}, s.lostFloor(floor)
	}
	head := latest
	if latest.Frame != floor {
		if head, err = s.skipIfTorn(latest); err != nil {
			return format.Header{}, err
		}
	}
	if head.Frame.Compare(floor) < 0 {
		return format.Header{}, s.lostFloor(floor)
	}
	if _, err := s.Body(head); err != nil {
		return format.Header{}, fmt.Errorf("%w: %w", ErrRollback, err)
	}
	return head, nil
}

// findLatest is latest, with as little listing as will do.
func (s *Store) findLatest(floor, known format.Frame) (format.Header, []format.NodeID, error) {
	if !s.fleet.Listed() {
		if ends, closed := s.fleet.ClosedAt(known); closed {
			s.noteJournalEnds(ends, floor)
			s.Uncache(floor.Segment)
			if last, err := s.Header(floor.Segment, floor.Offset); err == nil {
				return last, nil, nil
			}
		}
	}
	err := s.fleet.ListFrom(floor.Segment)
	s.noteJournalEnds(s.fleet.JournalEnds(), floor)
	if err != nil {
		return format.Header{}, nil, err
	}
	return s.latest(floor)
}

// noneHidden rules out an unseen commit from the given epoch on.
func (s *Store) noneHidden(epoch uint64, unread []format.NodeID) error {
	for _, scheme := range s.fleet.Schemes() {
		kept, _ := s.fleet.Witnesses(scheme, epoch)
		for _, id := range unread {
			if i := scheme.Position(id); i >= 0 {
				kept = kept.Without(i)
			}
		}
		if silent := scheme.All() &^ kept; scheme.Code.Quorum(silent) {
			return s.needs("a later commit may be on nodes that are absent, were rebuilt or could not be read", scheme, silent)
		}
	}
	return nil
}

func (s *Store) needs(why string, scheme *format.Scheme, nodes lrc.Set) error {
	return fmt.Errorf("%w: %s; bring back %s", ErrRollback, why, s.fleet.Describe(scheme.IDs(nodes)))
}

func (s *Store) lostFloor(floor format.Frame) error {
	if floor.IsZero() {
		return fmt.Errorf("%w: the nodes hold no commit; if init was cut short, empty them and run it again", ErrRollback)
	}
	why := fmt.Sprintf("a commit was acknowledged (%s) that the nodes no longer hold; they may be old copies", floor)
	scheme := s.fleet.Newest()
	if absent := scheme.All() &^ s.fleet.Connections(scheme).Alive(); absent != 0 {
		return s.needs(why, scheme, absent)
	}
	return fmt.Errorf("%w: %s", ErrRollback, why)
}

// latest returns the last commit, from floor on, of which any node has a header,
// or zero. It also returns the nodes whose journals could not be searched.
func (s *Store) latest(floor format.Frame) (last format.Header, unread []format.NodeID, err error) {
	var forgers []format.NodeID
	for _, id := range slices.Backward(s.journals()) {
		if id.Compare(floor.Segment) < 0 {
			break
		}
		var from uint32
		if id == floor.Segment {
			from = floor.Offset
		}
		// A sync that failed may have left a commit in this host's cache alone.
		s.Uncache(id)
		found := s.scan(id, from)
		for _, conn := range found.forgers {
			s.log.Warn().Uint16("node", uint16(conn.ID)).Stringer("segment", id).Msg("ignoring a forged commit")
			conn.Accuse(fmt.Sprintf("%s holds a forged commit; remove that file", id))
			if !slices.Contains(forgers, conn.ID) {
				forgers = append(forgers, conn.ID)
			}
		}
		scheme := s.fleet.SchemeOf(id)
		if len(forgers) > tolerated(scheme) {
			return format.Header{}, nil, fmt.Errorf("%w: these nodes hold commits that the keys do not vouch for: %s",
				ErrRollback, s.fleet.Describe(forgers))
		}
		unread = append(unread, scheme.IDs(found.failed)...)
		if len(found.commits) > 0 {
			return found.commits[len(found.commits)-1], unread, nil
		}
	}
	return format.Header{}, unread, nil
}

// skipIfTorn returns the last commit if it is whole, and the one before it if
// there is proof that it was never acknowledged.
func (s *Store) skipIfTorn(last format.Header) (format.Header, error) {
	scheme := s.fleet.SchemeOf(last.Frame.Segment)
	whole, lacking, holding := s.examine(scheme, last)
	if whole {
		return last, nil
	}
	why := fmt.Sprintf("commit %d cannot be decoded, and may have been acknowledged", last.Number)
	refusal := s.needs(why, scheme, last.Members&^holding)
	if last.Previous.IsZero() {
		return format.Header{}, refusal
	}
	previous, err := s.Header(last.Previous.Segment, last.Previous.Offset)
	if err != nil {
		return format.Header{}, fmt.Errorf("%w: %w", ErrRollback, err)
	}
	// A member that also lacks the commit before may be an old copy, and is no witness.
	earlier := s.fleet.SchemeOf(previous.Frame.Segment)
	_, _, hasPrevious := s.examine(earlier, previous)
	_, current := s.fleet.Witnesses(scheme, last.Frame.Segment.Epoch)
	for _, id := range scheme.IDs(last.Members & lacking & current) {
		if i := earlier.Position(id); i < 0 || !previous.Members.Has(i) || hasPrevious.Has(i) {
			if !s.fleet.Reader() { // to a reader, a commit that is under way looks the same
				s.log.Warn().Uint64("commit", last.Number).Uint16("witness", uint16(id)).
					Msg("the last commit was torn by a crash and never acknowledged; going on from the one before")
			}
			return previous, nil
		}
	}
	return format.Header{}, refusal
}

// examine reports whether a commit and its file bytes decode, which nodes
// surely lack a part of them, and which hold them all.
func (s *Store) examine(scheme *format.Scheme, commit format.Header) (whole bool, lacking, holding lrc.Set) {
	conns := s.fleet.Connections(scheme)
	whole, holding = true, conns.Alive()
	for _, f := range []format.Frame{commit.Data(scheme.Geometry(format.KindJournal)), commit.Frame} {
		if f.IsZero() {
			continue
		}
		in := s.inspect(scheme, f, conns, conns.Alive())
		for stripe := range int(f.Stripes) {
			found, _ := in.solve(stripe)
			whole = whole && found
		}
		lacking |= in.wrong &^ in.failed &^ in.liars
		holding &= in.asked &^ in.wrong
		in.release()
	}
	return whole, lacking, holding
}

// Commits yields every commit of which some node has a header, newest first.
func (s *Store) Commits() iter.Seq[format.Header] {
	return func(yield func(format.Header) bool) {
		s.fleet.AwaitListings(context.Background())
		for _, id := range slices.Backward(s.journals()) {
			for _, commit := range slices.Backward(s.scan(id, 0).commits) {
				if !yield(commit) {
					return
				}
			}
		}
	}
}

// Adopt calls SetHead.
//
// Deprecated: Use SetHead.
func (s *Store) Adopt(head format.Header, segments map[format.SegmentID]int64) {
	s.SetHead(head, segments)
}

// SetHead makes a commit the one that the next will follow. segments are those
// that its body and the earlier ones record.
func (s *Store) SetHead(head format.Header, segments map[format.SegmentID]int64) {
	id := head.Frame.Segment
	end := s.fleet.SchemeOf(id).Geometry(id.Kind).End(head.Frame)
	keep := maps.Clone(segments)
	keep[id] = end
	for _, scheme := range s.fleet.Schemes() {
		s.keepKeys(scheme, keep)
	}
	s.fleet.Keep(keep)
	s.ciphers.Purge() // some may have been made before their seeds were known

	s.mu.Lock()
	defer s.mu.Unlock()
	s.head = head
	s.grown[id], s.lineage.headEnd = end, endOf(id, end)
	s.lineage.reach(s.lineage.headEnd)
	if floor := s.fleet.Roster().Floor; floor.Compare(head.Frame) <= 0 {
		s.floor = floor
	}
}
