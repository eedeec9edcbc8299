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
	for _, id := range s.unvouchedJournals() {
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
	}
	return s.fleet.Prefer(latest)
}

// unvouchedJournals returns those after the last commit that the keys in force vouch for,
// newest first. One of another format or layout looks torn, and not forged.
func (s *Store) unvouchedJournals() (later []format.SegmentID) {
	for _, id := range slices.Backward(s.journals()) {
		if len(s.scan(id, 0).commits) > 0 {
			break
		}
		later = append(later, id)
	}
	return later
}
