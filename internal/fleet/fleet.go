// Package fleet keeps in touch with a volume's nodes: it probes them, carries every
// call to them, and stores their identities. What follows from its findings is
// decided by the packages membership and catalog, which do no I/O.
//
// Its locks come after those of its callers, and are taken in this order:
//
//  1. holdGate.deleting, shared by deletions while they run
//  2. Fleet.recording, for writing identities
//  3. location.probing, for a probe
//  4. location.attached, shared by calls that make or remove files
//  5. location.busy, shared by calls, so that the node is not closed under them
//  6. Fleet.mu, for the state; it is never held during I/O
//
// Two cases leave that order: park, LetGo and giveLeaseBack only try for busy, and install
// shares busy while it probes and lists, which is safe since nothing else ever waits to own it.
package fleet

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Errors that callers tell apart.
var (
	ErrNoQuorum = errors.New("too few nodes to write")
	ErrFenced   = errors.New("another machine or process has begun to write to the nodes, so this one has stopped; unmount one of them")
)

// Options configure a Fleet.
type Options struct {
	Log     zerolog.Logger
	Timeout time.Duration // for one call to a node; 30 s if zero
	// FewFiles is the most that a node is listed with at once; node.FewFiles if zero.
	FewFiles int
	// Reader says that the nodes are not locked, so another writer is to be expected.
	Reader bool
	// Detached are the locations to leave alone until Attach.
	Detached []string
}

// A Fleet is the nodes of one volume. It is safe for concurrent use.
type Fleet struct {
	timeout   time.Duration
	fewFiles  int
	awaited   atomic.Int32 // callers that wait for listings
	holds     holdGate
	recording sync.Mutex

	// One mutex covers membership and catalog, since a sweep needs one view of both.
	mu sync.RWMutex
	state
}

// New probes every node once, and may return before all are Listed.
// The Fleet owns the nodes until Close.
func New(nodes []node.Node, o Options) *Fleet {
	f := &Fleet{timeout: cmp.Or(o.Timeout, 30*time.Second), fewFiles: cmp.Or(o.FewFiles, node.FewFiles)}
	f.log, f.view, f.reader = o.Log, membership.NewView(), o.Reader
	f.catalog = catalog.New(f.view)
	f.space.Store(&Space{})
	f.setLocations(f.locate(nodes))
	for _, loc := range f.locations {
		loc.node.SetDetached(slices.Contains(o.Detached, loc.Name))
	}
	f.Probe(context.Background())
	return f
}

// Close lets go of the nodes.
func (f *Fleet) Close() error {
	f.mu.Lock()
	all := f.locations
	retire(all)
	f.mu.Unlock()
	return release(all)
}

// Changes counts the events that may give repair something to do.
func (f *Fleet) Changes() uint64 { return f.changes.Load() }

// read returns what a function makes of the state.
func read[T any](f *Fleet, get func() T) T {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return get()
}

// update lets a function change the state, and brings Space up to date.
func (f *Fleet) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	f.measure()
}
