package fleet

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

const (
	// settle is how long a node is left alone after files vanish from it, so
	// that rm -rf can finish.
	settle = 1500 * time.Millisecond

	maxBackoff = time.Minute
)

// A place is a location in the configuration. Which node it holds is decided
// by the identity found there.
type place struct {
	node    node.Node
	hash    uint64
	probing sync.Mutex
	// attached keeps a probe, which turns to whatever directory is at the location
	// now, apart from calls that make or remove files. Otherwise one could land in
	// a bare mount point or a foreign node before its link is ended.
	attached sync.RWMutex
	hung     atomic.Int32 // calls that passed their deadline and have not returned
	traffic  traffic
	refused  atomic.Uint64 // the errno with which the disk refused the last write, or zero
	// A parked node has a link, and nothing open. Calls hold busy for reading.
	parked atomic.Bool
	busy   sync.RWMutex

	// Guarded by Fleet.mu.
	seen      sighting
	saves     int                         // counts identity writes begun and ended, to spot a stale sighting
	files     map[format.SegmentID]int64  // change it by setFile and dropFile
	stored    int64                       // their sum
	incoming  int64                       // bytes of repairs under way
	suspect   map[format.SegmentID]string // why its copy may be wrong
	relist    bool                        // a read has shown files to be out of date
	unknown   map[format.SegmentID]error  // listed, and could not be examined
	accused   string
	presumed  bool   // its identity is lost, and seen.identity stands in for it
	leftOut   bool   // it is full, and writes that free space go on without it
	tooSmall  string // why it was refused as a replacement
	link      *Link  // nil while the node is absent
	failure   error  // the call that took it offline
	failedAt  time.Time
	backoff   time.Duration
	disturbed time.Time
	closed    bool
}

func newPlace(n node.Node) *place {
	return &place{
		node:    n,
		hash:    xxhash.Sum64String(n.Location()),
		files:   map[format.SegmentID]int64{},
		suspect: map[format.SegmentID]string{},
	}
}

type traffic struct {
	calls, nanos, read, written atomic.Int64
}

// call runs fn with a deadline. After ErrTimeout fn may still be running, so
// its buffers and results must be abandoned.
func (p *place) call(timeout time.Duration, fn func() error) error {
	if p.hung.Load() > 0 {
		return fmt.Errorf("%w to an earlier call", ErrTimeout)
	}
	start := time.Now()
	var err error
	done := make(chan struct{})
	go func() {
		defer close(done)
		err = fn()
	}()
	timer := clock.NewTimer(timeout)
	defer timer.Stop()
	select {
	case <-done:
		p.traffic.calls.Add(1)
		p.traffic.nanos.Add(int64(time.Since(start)))
		return err
	case <-timer.C:
		// The node stays offline until the call is back, so a late write can
		// never land among newer ones.
		p.hung.Add(1)
		go func() {
			<-done
			p.hung.Add(-1)
		}()
		return fmt.Errorf("%w within %s", ErrTimeout, timeout)
	}
}

func (p *place) unlink() {
	if p.link != nil {
		p.link.dead.Store(true)
		p.link = nil
	}
}

// fail takes the node offline. One that keeps failing is tried less and less.
func (p *place) fail(err error) {
	p.unlink()
	if time.Since(p.failedAt) > 2*maxBackoff {
		p.backoff = 0
	}
	p.failure, p.failedAt = err, time.Now()
	p.backoff = min(max(2*p.backoff, time.Second/2), maxBackoff)
}

// noteWrite remembers why a disk that answers probes takes no writes.
func (p *place) noteWrite(err error) {
	var refusal syscall.Errno
	for _, errno := range []syscall.Errno{syscall.EROFS, syscall.EIO, syscall.EACCES, syscall.EPERM, syscall.ENOSPC} {
		if errors.Is(err, errno) {
			refusal = errno
		}
	}
	p.refused.Store(uint64(refusal))
}

// refusal returns why a disk that is not merely full takes no writes, or zero.
func (p *place) refusal() syscall.Errno {
	if errno := syscall.Errno(p.refused.Load()); errno != 0 && errno != syscall.ENOSPC {
		return errno
	}
	return p.seen.info.Refusal
}

func (p *place) refusedAsFull() bool { return syscall.Errno(p.refused.Load()) == syscall.ENOSPC }

// takesWrites is false for a node that is present only for reading.
func (p *place) takesWrites() bool { return p.link != nil && p.refusal() == 0 }

func (p *place) setFile(id format.SegmentID, size int64) {
	p.stored += size - p.files[id]
	p.files[id] = size
}

func (p *place) dropFile(id format.SegmentID) {
	p.stored -= p.files[id]
	delete(p.files, id)
	delete(p.suspect, id)
	delete(p.unknown, id)
}

func (p *place) settled() bool { return time.Since(p.disturbed) >= settle }

func (p *place) holds(id format.SegmentID, length int64) bool {
	size, ok := p.files[id]
	return p.link != nil && ok && size >= length
}

func (p *place) holdsSound(id format.SegmentID, length int64) bool {
	return p.holds(id, length) && p.suspect[id] == ""
}
