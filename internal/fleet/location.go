package fleet

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/node"
)

const maxBackoff = time.Minute

// A location is an entry of the configuration, with the means to reach it.
type location struct {
	fleet   *Fleet
	node    *node.Timed
	probing sync.Mutex
	// attached keeps a probe, which turns to whatever directory is at the location
	// now, apart from calls that make or remove files. Otherwise one could land in
	// a bare mount point or a foreign node before its connection is ended.
	attached sync.RWMutex
	busy     sync.RWMutex
	parked   atomic.Bool // it has nothing open; see park

	// Guarded by Fleet.mu.
	*catalog.Node
	conn          *Connection // nil while the node is absent
	writtenBefore int64       // the bytes written when the last probe began
	saves         int         // counts identity writes begun and ended, to spot a stale probe
	relist        bool        // what is known of its files may be out of date
	checks        checks      // as its last connection left them
	accused       string
	faults        Faults
	presumed      bool   // its identity is lost, and Probe.Identity stands in for it
	tooSmall      string // why it was refused as a replacement
	failure       error  // the call that took it offline
	failedAt      time.Time
	backoff       time.Duration
	closed        bool
	retired       chan struct{} // closed with it

	// A node with many files is listed apart from its probes; see listing.go.
	many      bool
	breaks    int           // counts the times that it has been away, or another
	lister    chan struct{} // closed when the listing under way ends; nil if there is none
	listAfter time.Time     // no sooner, unless someone waits
	aloneAsOf uint64        // its version when it was last known to hold no other writer's journal
}

// locate returns the fleet's location for each node, or else a new one. The caller
// holds f.mu.
func (f *Fleet) locate(nodes []node.Node) (all []*location) {
	for _, n := range nodes {
		loc := f.locationNamed(n.Location())
		if loc == nil {
			loc = &location{fleet: f, node: node.NewTimed(n, f.timeout), retired: make(chan struct{})}
			unprobed := func() int64 { return loc.node.Traffic().WrittenBytes - loc.writtenBefore }
			loc.Node = catalog.NewNode(&membership.Location{Name: n.Location(), Hash: xxhash.Sum64String(n.Location())}, unprobed)
		} else {
			_ = n.Close() // it was never used
		}
		all = append(all, loc)
	}
	return all
}

// where returns the locations that pass a test, which runs under f.mu.
func (f *Fleet) where(chosen func(*location) bool) []*location {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return slices.DeleteFunc(slices.Clone(f.locations), func(loc *location) bool { return !chosen(loc) })
}

func except(all, others []*location) []*location {
	return slices.DeleteFunc(slices.Clone(all), func(loc *location) bool { return slices.Contains(others, loc) })
}

// inParallel calls fn for each item, and returns the errors in their order.
func inParallel[T *location | *Connection](items []T, fn func(T) error) []error {
	errs := make([]error, len(items))
	var wg sync.WaitGroup
	for i, item := range items {
		wg.Go(func() { errs[i] = fn(item) })
	}
	wg.Wait()
	return errs
}

// retire, disconnect and fail need Fleet.mu.
func retire(all []*location) {
	for _, loc := range all {
		loc.disconnect()
		if !loc.closed {
			close(loc.retired)
		}
		loc.closed = true
	}
}

func (loc *location) disconnect() {
	if loc.Present {
		loc.conn.dead.Store(true)
		loc.checks = checks{loc.Probe.Identity, loc.conn.scrubbed, loc.conn.unchecked}
		loc.conn, loc.Present = nil, false
	}
}

// fail takes the node offline. One that keeps failing is tried less and less.
func (loc *location) fail(err error) {
	loc.lose(err.Error())
	if time.Since(loc.failedAt) > 2*maxBackoff {
		loc.backoff = 0
	}
	loc.failure, loc.failedAt = err, time.Now()
	loc.breaks++
	loc.backoff = min(max(2*loc.backoff, time.Second/2), maxBackoff)
	if errors.Is(err, node.ErrVanishing) {
		loc.Disturbed = time.Now()
	}
	loc.fleet.changes.Add(1)
}

// release closes retired locations. One that hangs is closed once it is back.
func release(all []*location) error {
	errs := inParallel(all, func(loc *location) error { return loc.node.Close() })
	return errors.Join(slices.DeleteFunc(errs, func(err error) bool { return errors.Is(err, node.ErrTimeout) })...)
}

// forget drops what is known of the files at retired locations.
func (f *Fleet) forget(all []*location) {
	f.update(func() {
		for _, loc := range all {
			for id := range loc.All {
				loc.DropFile(id)
			}
		}
	})
}

// park closes all that is open on a directory node which is offline, so that its
// disk can be unmounted. One that only refuses writes keeps its connection, and the
// next read opens it again.
func (loc *location) park() {
	if !loc.node.Appends() || loc.node.Remote() {
		return
	}
	loc.probing.Lock()
	defer loc.probing.Unlock()
	if loc.parked.Load() || !loc.busy.TryLock() {
		return
	}
	defer loc.busy.Unlock()
	if !loc.node.Hung() && loc.fleet.offline(loc) {
		loc.parked.Store(loc.node.Close() == nil)
	}
}

func (f *Fleet) offline(loc *location) bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	if loc.Present {
		return loc.Refusal() != 0
	}
	state, _ := f.absence(loc.ID)
	return loc.Member && state == Offline
}

// unpark opens a parked node. The caller holds loc.busy for reading.
func (loc *location) unpark() {
	if loc.parked.Load() {
		_, _ = loc.node.Probe() // a failure shows in the call that follows
		loc.parked.Store(false)
	}
}
