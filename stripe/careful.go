package stripe

import (
	"fmt"
	"time"
)

// readAround serves a request from every share of its frame, and has the bad
// ones mended. It waits for a late node only if the others are not enough.
func (s *Store) readAround(r *request) error {
	conns := s.fleet.Connections(r.scheme)
	in := s.startInspection(r.scheme, r.frame, conns, conns.Alive())
	in.await(time.After(patience(r.scheme.Code, conns)))
	stripe, end := r.firstStripe, r.firstStripe+r.stripes
	for stripe < end {
		if found, _ := in.solve(stripe); found {
			for i, block := range in.data {
				r.deliver(stripe, i, block) // solving has checked the tags
			}
			stripe++
			continue
		}
		if in.pending == 0 {
			in.blame()
			defer in.release()
			return fmt.Errorf("frame %s: %w", r.frame, in.shortfall(in.soundRows(stripe)))
		}
		in.take(<-in.answers)
		in.await(time.After(patience(r.scheme.Code, conns)))
	}
	if in.wrong != 0 || in.pending == 0 {
		in.blame()
		in.release()
		return nil
	}
	// The bad share is with a node that is late.
	go func(first int) {
		defer in.release()
		in.await(nil)
		for stripe := first; stripe < end; stripe++ {
			in.solve(stripe)
		}
		in.blame()
	}(r.firstStripe)
	return nil
}
