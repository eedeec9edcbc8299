package ledger

import (
	"sync"

	"github.com/lrcfs/lrcfs/internal/format"
)

const (
	// The kernel's own read-ahead sends requests somewhat out of order.
	streamSlack = 2 << 20
	streamAfter = 256 << 10
	// A stream has ended once others have looked ahead so many times since it did.
	streamEnds = 256
	walkSlack  = 64 << 10
	walkAfter  = 4
)

type streamID struct {
	snap   SnapshotID
	object uint64
}

// streams spots sequential reading, within an object or within a frame.
type streams struct {
	mu      sync.Mutex
	looks   int // so far, by all streams
	objects [16]struct {
		id                streamID
		next, run, looked int64
		lastLook          int
	}
	frames [8]struct {
		frame       format.Frame
		next, steps int
	}
}

// advance notes a read. If it is time to look ahead, it returns how far the stream
// has earned, and how many streams there are.
func (s *streams) advance(id streamID, off int64, n int) (ahead int64, count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	o := &s.objects[id.object%uint64(len(s.objects))]
	slack := min(streamSlack, 4*int64(n))
	if o.id != id || off < o.next-slack || off > o.next+slack {
		o.id, o.next, o.run, o.looked = id, off+int64(n), 0, 0
		return 0, 0
	}
	o.next, o.run = max(o.next, off+int64(n)), o.run+int64(n)
	if o.run < streamAfter || off < o.looked {
		return 0, 0
	}
	s.looks++
	o.looked, o.lastLook = off+chunkSize, s.looks
	for _, other := range s.objects {
		if other.looked > 0 && s.looks-other.lastLook < streamEnds {
			count++
		}
	}
	return 8 * o.run, count
}

// walking notes a read, and reports whether it continues a walk through its frame.
func (s *streams) walking(p piece) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	f := &s.frames[(p.frame.Segment.Seq+p.frame.Offset)%uint32(len(s.frames))]
	if f.frame != p.frame || p.off < f.next || p.off > f.next+walkSlack {
		f.frame, f.steps = p.frame, 0
	}
	f.next, f.steps = p.off+len(p.out), f.steps+1
	return f.steps >= walkAfter
}
