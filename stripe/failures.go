package stripe

import (
	"sync"

	"github.com/lrcfs/lrcfs/internal/format"
)

// readFailures remembers where a read of metadata has failed. Unlike Segment.Lost it
// does not wait for absent nodes, since metadata can be replaced at once.
type readFailures struct {
	mu    sync.Mutex
	first map[format.SegmentID]uint32 // the lowest offset that failed
	count uint64
}

func (d *readFailures) add(id format.SegmentID, offset uint32) {
	if id.Kind == format.KindData {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if known, ok := d.first[id]; ok && known <= offset {
		return
	}
	d.first[id] = offset
	d.count++
}

func (d *readFailures) forget(id format.SegmentID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.first, id)
}

// before reports whether a read has failed in the first length bytes of a segment.
func (d *readFailures) before(id format.SegmentID, length int64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	offset, failed := d.first[id]
	return failed && int64(offset) < length
}

// Doubts is a count that rises when a read of metadata fails in a new place.
func (s *Store) Doubts() uint64 {
	s.failures.mu.Lock()
	defer s.failures.mu.Unlock()
	return s.failures.count
}

// Doubted reports whether a segment of keys, journal or checkpoint has failed a
// read, or is on too few of the present nodes. A torn tail does not count.
func (s *Store) Doubted(id format.SegmentID) bool {
	segment, _ := s.fleet.Segment(id)
	scheme := s.fleet.SchemeOf(id)
	if scheme == nil || segment.Length == 0 {
		return false
	}
	_, held, _ := s.fleet.Holders(scheme, id, segment.Length)
	return segment.Lost || s.failures.before(id, segment.Length) || !scheme.Code.CanDecode(held)
}
