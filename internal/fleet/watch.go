package fleet

import (
	"context"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
)

const (
	probeEvery = time.Second
	// listPerFile spaces out the listings of a node with few files, so that an idle
	// mount stays idle.
	listPerFile = 10 * time.Millisecond
	// Requests to a remote node may be billed, so one that is well is seldom probed. One
	// that is not is probed less and less often, down to once in ailingEvery.
	remoteEvery = 10 * time.Minute
	ailingEvery = 30 * time.Second
)

// Watch probes each node until ctx ends, so that a loss is noticed with no
// read to prompt it.
func (f *Fleet) Watch(ctx context.Context) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.watch = func(loc *location) { go f.keepProbing(ctx, loc) }
	for _, loc := range f.locations {
		f.watch(loc)
	}
}

func (f *Fleet) keepProbing(ctx context.Context, loc *location) {
	var listed time.Time
	rest := remoteRest{last: clock.Now()}
	for clock.Sleep(ctx, probeEvery) {
		f.mu.RLock()
		resting := loc.failure != nil && time.Since(loc.failedAt) < loc.backoff
		list := time.Since(listed) >= time.Duration(loc.Files)*listPerFile
		closed, well := loc.closed, loc.Present && !loc.relist && loc.Refusal() == 0 && loc.Refused == 0
		f.mu.RUnlock()
		if closed {
			return
		}
		if resting || loc.node.Remote() && !rest.over(clock.Now(), well) {
			loc.park()
			continue
		}
		start := time.Now()
		f.probe(loc, list)
		f.relistIfDue(loc)
		loc.park()
		if list {
			listed = start
		}
	}
}

// A remoteRest is the time between two probes of a remote node.
type remoteRest struct {
	last   clock.Instant
	ailing time.Duration // how long it is while the node is not well
}

// over reports whether a probe is due, and then begins the next rest.
func (r *remoteRest) over(now clock.Instant, well bool) bool {
	length := r.ailing
	if well {
		length, r.ailing = remoteEvery, 0
	}
	if now.Sub(r.last) < length {
		return false
	}
	r.last = now
	if !well {
		r.ailing = min(max(2*r.ailing, probeEvery), ailingEvery)
	}
	return true
}
