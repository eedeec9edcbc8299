package stripe

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
)

// passOverStrayRoster deals with a roster that a crash left on a few nodes. If
// the clock has gone back since, it outranks those that a quorum recorded later,
// and may lack their generation. The keys of the last journal tell which is right.
func (s *Store) passOverStrayRoster() error {
	rosters, latest := s.fleet.Rosters(), s.fleet.Roster()
	if len(rosters) < 2 {
		return nil
	}
	oldest := slices.MinFunc(rosters, func(a, b format.Roster) int { return a.Floor.Compare(b.Floor) })
	if err := s.fleet.ListFrom(oldest.Floor.Segment); err != nil {
		return err
	}
	id, found := s.unvouchedJournal()
	if !found {
		return nil
	}
	for _, r := range rosters {
		if s.fleet.Prefer(r) != nil {
			continue
		}
		if scheme := s.keyless(); scheme != nil && s.findKeys(scheme) != nil {
			continue
		}
		if s.fleet.SchemeOf(id) != nil && len(s.scan(id, 0).commits) > 0 {
			return nil
		}
	}
	return s.fleet.Prefer(latest)
}

// unvouchedJournal returns the last journal with commits, if the keys in force do
// not vouch for those.
func (s *Store) unvouchedJournal() (format.SegmentID, bool) {
	for _, id := range slices.Backward(s.journals()) {
		found := s.scan(id, 0)
		if len(found.commits) > 0 {
			break
		}
		if len(found.forgers) > tolerated(s.fleet.Newest()) {
			return id, true
		}
	}
	return format.SegmentID{}, false
}
