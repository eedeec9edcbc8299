package stripe

import (
	"errors"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// lineage is what a Store has seen of the journals, by which it tells the work of
// another writer: at once, or at a later mount. It is guarded by Store.mu.
type lineage struct {
	found   fleet.JournalEnds // when the commit in force was chosen
	headEnd format.Frame      // the end of that commit
	reached format.Frame      // the furthest end that we have seen or tried to write
	known   uint64            // the latest epoch that we found
	written []uint64          // the epochs in which we have opened segments
	hiatus  format.Hiatus     // before the epoch of our last commit

	checkedIn uint64           // the epoch in which we last looked for another writer
	from      format.SegmentID // no earlier journal of another writer can gain a commit
}

func endOf(id format.SegmentID, size int64) format.Frame {
	return format.Frame{Segment: id, Offset: uint32(min(size, format.MaxSegmentSize))}
}

// noteJournalEnds notes how far the journals reach, before they are searched.
func (s *Store) noteJournalEnds(found fleet.JournalEnds, floor format.Frame) {
	known := max(s.fleet.Roster().Epoch, s.fleet.LastEpoch())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lineage = lineage{found: found, known: known, from: floor.Segment}
	for _, end := range found {
		s.lineage.reach(end)
	}
}

func (n *lineage) reach(end format.Frame) {
	if end.Compare(n.reached) > 0 {
		n.reached = end
	}
}

// checkAlone makes sure, once in each epoch, that nobody else has committed since
// the commit in force was chosen. The caller holds s.mu.
func (s *Store) checkAlone() error {
	n, epoch := &s.lineage, s.fleet.Roster().Epoch
	if n.checkedIn == epoch || len(n.found) == 0 {
		return nil
	}
	if err := s.fleet.CheckAlone(n.found, n.headEnd, n.from); err != nil {
		return err
	}
	n.checkedIn, n.from = epoch, format.SegmentID{Epoch: epoch}
	return nil
}

// Overtaken reports whether another writer has committed since Head chose a commit.
func (s *Store) Overtaken(head format.Header) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return errors.Is(s.fleet.CheckAlone(s.lineage.found, head.Frame, s.lineage.from), fleet.ErrFenced)
}

// before returns the hiatus that ends at an epoch of ours.
func (n *lineage) before(epoch uint64) format.Hiatus {
	if n.hiatus.Epoch != epoch {
		n.hiatus = format.Hiatus{After: n.reached, Previous: n.known, Epoch: epoch}
		if earlier := slices.Index(n.written, epoch) - 1; earlier >= 0 {
			n.hiatus.Previous = max(n.known, n.written[earlier])
		}
	}
	return n.hiatus
}

// noteAttempt keeps a commit of ours that fails from passing for another writer's.
func (s *Store) noteAttempt(seg *segment, commit format.Frame) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lineage.reach(endOf(seg.id, seg.geometry.End(commit)))
}
