// Package fleet keeps track of a volume's nodes: which node is at which
// location, whether it answers, and which segments it holds. Every call to a
// node passes through here and is given a deadline.
package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// Errors that callers tell apart.
var (
	ErrNoVolume = errors.New("no lrcfs volume found")
	ErrInUse    = errors.New("the volume is in use by another lrcfs process")
	ErrNoQuorum = errors.New("too few nodes to write")
	ErrTimeout  = errors.New("no answer")
	ErrFenced   = errors.New("another machine or process has begun to write to the nodes, so this one has stopped; unmount one of them")
)

// Options configure a Fleet.
type Options struct {
	Log     zerolog.Logger
	Timeout time.Duration // for one call to a node; 30 s if zero
}

// A Fleet is the nodes of one volume. It is safe for concurrent use.
type Fleet struct {
	log     zerolog.Logger
	timeout time.Duration
	changes atomic.Uint64
	space   atomic.Pointer[Space]
	freeing atomic.Int32 // writes under way that lead to free space

	holds     holdGate
	recording sync.Mutex // one writer of identities at a time

	mu       sync.RWMutex
	places   []*place
	volume   format.VolumeID
	roster   format.Roster
	schemes  []*format.Scheme
	genuine  func(format.Roster) bool // nil until the keys are known
	incoming []format.NodeID          // about to join in a reshape
	peers    map[format.NodeID]format.Peer
	at       map[format.NodeID]*place
	catalog  map[format.SegmentID]*Segment // nil until Keep or Guess
	needed   map[uint64]int64              // the catalog's bytes on one node, by generation
	sweeping bool
	hiatuses []format.Hiatus
	fence    fence
	aside    allowance
	capacity map[format.NodeID]Capacity // as last seen
	watch    func(*place)               // set by Watch

	lostBefore  bool // an earlier process found stripes beyond repair
	lossesKnown bool // a scrub has since told which they are
}

// New looks at every node once. The Fleet owns the nodes until Close.
func New(nodes []node.Node, o Options) *Fleet {
	f := &Fleet{
		log: o.Log, timeout: o.Timeout, fence: newFence(),
		peers: map[format.NodeID]format.Peer{}, needed: map[uint64]int64{}, capacity: map[format.NodeID]Capacity{},
	}
	if f.timeout == 0 {
		f.timeout = 30 * time.Second
	}
	f.space.Store(&Space{})
	for _, n := range nodes {
		f.places = append(f.places, newPlace(n))
	}
	f.Probe(context.Background())
	return f
}

// Close lets go of the nodes.
func (f *Fleet) Close() error {
	f.mu.Lock()
	places := f.places
	f.retire(places)
	f.mu.Unlock()
	return f.release(places)
}

func (f *Fleet) retire(places []*place) {
	for _, p := range places {
		p.unlink()
		p.closed = true
	}
}

// release closes retired places. Even closing a file can hang with its disk.
func (f *Fleet) release(places []*place) error {
	errs := make([]error, len(places))
	var wg sync.WaitGroup
	for i, p := range places {
		wg.Go(func() {
			closeOnce := sync.OnceValue(p.node.Close)
			if errs[i] = p.call(f.timeout, closeOnce); errors.Is(errs[i], ErrTimeout) {
				errs[i] = nil
				go func() { _ = closeOnce() }() // nobody is left to tell
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

// Changes counts the events that may give repair something to do.
func (f *Fleet) Changes() uint64 { return f.changes.Load() }

// Volume returns the volume's ID.
func (f *Fleet) Volume() format.VolumeID {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.volume
}

// Roster returns the roster in force.
func (f *Fleet) Roster() format.Roster {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.roster
}

// Schemes returns the volume's generations, oldest first.
func (f *Fleet) Schemes() []*format.Scheme {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.schemes
}

// Newest returns the generation that takes new writes.
func (f *Fleet) Newest() *format.Scheme {
	schemes := f.Schemes()
	return schemes[len(schemes)-1]
}

// SchemeOf returns a segment's generation, or nil if that has been retired.
func (f *Fleet) SchemeOf(id format.SegmentID) *format.Scheme {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.schemeOf(id)
}

func (f *Fleet) schemeOf(id format.SegmentID) *format.Scheme {
	for _, s := range slices.Backward(f.schemes) {
		if s.Epoch <= id.Epoch {
			if id.Kind == format.KindKeys && id.Epoch != s.Epoch {
				return nil // its generation is being begun
			}
			return s
		}
	}
	return nil
}

// Links returns a generation's nodes by position, nil where one is absent.
func (f *Fleet) Links(s *format.Scheme) Links {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.links(s)
}

func (f *Fleet) links(s *format.Scheme) Links {
	links := make(Links, len(s.Members))
	for i, id := range s.Members {
		if p := f.at[id]; p != nil {
			links[i] = p.link
		}
	}
	return links
}

// Writable returns nil if every generation has a quorum that takes writes.
func (f *Fleet) Writable() error {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.quorum((*place).takesWrites)
}

// quorum returns nil if the places that count may write.
func (f *Fleet) quorum(counts func(*place) bool) error {
	if f.fence.raised {
		return ErrFenced
	}
	for _, s := range f.schemes {
		if have := f.positions(s, counts); !s.Code.Quorum(have) {
			return fmt.Errorf("%w: %s", ErrNoQuorum, f.describe(s.IDs(s.All()&^have)))
		}
	}
	return nil
}

func (f *Fleet) positions(s *format.Scheme, counts func(*place) bool) (set lrc.Set) {
	for i, id := range s.Members {
		if p := f.at[id]; p != nil && counts(p) {
			set = set.With(i)
		}
	}
	return set
}

// Describe names nodes, with their locations and troubles, for an error message.
func (f *Fleet) Describe(ids []format.NodeID) string {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.describe(ids)
}

func (f *Fleet) describe(ids []format.NodeID) string {
	parts := make([]string, len(ids))
	for i, id := range ids {
		parts[i] = fmt.Sprintf("node %d", id)
		p := f.at[id]
		if p != nil {
			parts[i] += fmt.Sprintf(" at %q", p.node.Location())
		}
		if p == nil || p.link == nil {
			state, reason := f.absence(id)
			parts[i] += fmt.Sprintf(" is %s (%s)", state, reason)
		} else if errno := p.refusal(); errno != 0 {
			parts[i] += fmt.Sprintf(" takes no writes (%s)", errno)
		}
	}
	return strings.Join(parts, "; ")
}
