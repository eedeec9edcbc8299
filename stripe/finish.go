package stripe

import (
	"errors"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// finish writes the commit in force on every present node. A crash may have left
// it on few of them, or unsynced, and the next commit will stand on it.
func (s *Store) finish(commit format.Header) error {
	id := commit.Frame.Segment
	scheme, err := s.scheme(id)
	if err == nil {
		err = s.fleet.ListFrom(id)
	}
	if err != nil {
		return err
	}
	r, err := s.newRestoration(id, scheme.Geometry(id.Kind).End(commit.Frame), scheme.All())
	if err != nil {
		return err
	}
	defer r.close()
	if err := s.check(r, scheme.All(), func(int64) error { return nil }); err != nil {
		return err
	}
	good, err := r.rewrite()
	if r.Unsolved { // then a file may be the best there is, and still lack the commit
		_, _, holding := s.examine(scheme, commit)
		good &= holding
	}
	if !scheme.Code.Quorum(good) {
		return errors.Join(fmt.Errorf("%w: commit %d could not be completed on %s",
			fleet.ErrNoQuorum, commit.Number, s.fleet.Describe(scheme.IDs(scheme.All()&^good))), err)
	}
	return nil
}
