package fleet

import (
	"bytes"
	"context"
	"maps"
	"sync"
	"time"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

const (
	probeEvery    = time.Second
	maxProbeEvery = 30 * time.Second
	// listPerFile spaces out listings, so that an idle mount stays idle however
	// many files a node holds.
	listPerFile = 10 * time.Millisecond
	// remoteRest spaces out looks at an object store, which are billed.
	remoteRest = 250
)

// Probe looks at every node now. If ctx ends first, slow nodes are left to
// finish in the background.
func (f *Fleet) Probe(ctx context.Context) {
	f.probeSome(ctx, true, func(*place) bool { return true })
}

func (f *Fleet) probeSome(ctx context.Context, list bool, chosen func(*place) bool) {
	f.eachPlace(ctx, chosen, func(p *place) { f.probe(p, list) })
}

// eachPlace runs fn on the chosen places in parallel, until they are done or ctx is.
func (f *Fleet) eachPlace(ctx context.Context, chosen func(*place) bool, fn func(*place)) {
	var wg sync.WaitGroup
	f.mu.RLock()
	for _, p := range f.places {
		if chosen(p) {
			wg.Go(func() { fn(p) })
		}
	}
	f.mu.RUnlock()
	done := make(chan struct{})
	go func() {
		wg.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	}
}

func (f *Fleet) probe(p *place, list bool) {
	p.probing.Lock()
	defer p.probing.Unlock()
	if p.node.Appends() { // a bucket cannot turn into another
		p.attached.Lock()
		defer p.attached.Unlock()
	}
	if !f.probeLocked(p, list) {
		f.probeLocked(p, true)
	}
	if p.refused.Load() != 0 {
		f.checkWrite(p)
	}
}

// probeLocked reports false, and changes nothing, if the identity has changed
// and there is no listing to go with it.
func (f *Fleet) probeLocked(p *place, list bool) bool {
	f.mu.Lock()
	saves, failedAt, closed := p.saves, p.failedAt, p.closed
	list, p.relist = list || p.link == nil || p.relist || p.presumed, false
	var before map[format.SegmentID]int64
	if list {
		before = maps.Clone(p.files)
	}
	f.mu.Unlock()
	if closed {
		return true
	}

	found := f.look(p, list)
	p.parked.Store(false)

	f.mu.Lock()
	defer f.mu.Unlock()
	if p.closed || !p.failedAt.Equal(failedAt) || p.link != nil && node.HostFault(found.err) {
		return true
	}
	if found.err == nil {
		f.noteEpoch(found.identity, found.files)
		oursIsNewer := p.saves != saves || saves%2 == 1
		p.presumed = p.presumed && found.identity == nil && found.owner != nil && *found.owner == f.volume
		if oursIsNewer || p.presumed {
			found.identity, found.garbled = p.seen.identity, p.seen.garbled
		}
		if !list && !sameIdentity(p.seen.identity, found.identity) {
			return false
		}
	}
	if f.accept(p, found, before) {
		f.changes.Add(1)
	}
	f.assign()
	return true
}

// accept takes in a sighting and reports whether anything had changed.
func (f *Fleet) accept(p *place, s sighting, before map[format.SegmentID]int64) bool {
	old := p.seen
	sameNode := sameIdentity(old.identity, s.identity)
	changed := !sameNode || p.failure != nil || (old.err == nil) != (s.err == nil) ||
		old.garbled != s.garbled || old.info.Exists != s.info.Exists || old.info.Filesystem != s.info.Filesystem ||
		old.info.Refusal != s.info.Refusal
	shrunk := old.identity != nil && s.identity == nil && s.err == nil
	if before != nil && s.err == nil {
		differs, lost := f.merge(p, before, s)
		changed, shrunk = changed || differs, shrunk || lost
	}
	if changed && s.err == nil && p.accused != "" && len(s.files) < len(before) {
		p.accused = "" // the offending file may be what went
	}
	if shrunk {
		p.disturbed = time.Now()
	}
	// Once fenced, we expect the other writer to change the identities.
	replaced := !sameNode && (!f.fence.raised || !sameMember(old.identity, s.identity))
	if shrunk || replaced || s.err != nil {
		p.unlink() // what was open on it can no longer be trusted
	}
	if s.info.Refusal != 0 && p.link != nil {
		p.link.joined = 0
	}
	if s.err == nil && s.info.Filesystem != old.info.Filesystem {
		p.tooSmall = ""
		p.noteWrite(nil)
	}
	s.files, s.unknown = nil, nil
	p.seen, p.failure = s, nil
	return changed
}

// merge applies a listing, except to files that we changed while it was taken.
func (f *Fleet) merge(p *place, before map[format.SegmentID]int64, s sighting) (differs, shrunk bool) {
	differs, p.unknown = len(p.unknown) != len(s.unknown), s.unknown
	for id, was := range before {
		now, kept := p.files[id]
		size, listed := s.files[id]
		if !kept || listed && size >= was {
			continue
		}
		differs = true
		shrunk = shrunk || f.catalog[id] != nil && s.unknown[id] == nil
		if listed {
			p.setFile(id, min(size, now))
		} else {
			p.dropFile(id)
		}
	}
	for id, size := range s.files {
		was, knew := before[id]
		if now, know := p.files[id]; knew == know && was == now && (!know || size > now) {
			p.setFile(id, size)
			differs = true
		}
	}
	return differs, shrunk
}

func sameMember(a, b *format.Identity) bool {
	return a != nil && b != nil && a.Volume == b.Volume && a.Node == b.Node
}

func sameIdentity(a, b *format.Identity) bool {
	if a == nil || b == nil {
		return a == b
	}
	return bytes.Equal(a.Bytes(), b.Bytes())
}

// Watch probes each node until ctx ends, so that a loss is noticed with no
// read to prompt it.
func (f *Fleet) Watch(ctx context.Context) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.watch = func(p *place) { go f.keepProbing(ctx, p) }
	for _, p := range f.places {
		f.watch(p)
	}
}

func (f *Fleet) keepProbing(ctx context.Context, p *place) {
	var listed time.Time
	for wait := probeEvery; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		f.mu.RLock()
		resting := p.failure != nil && time.Since(p.failedAt) < p.backoff
		list := time.Since(listed) >= time.Duration(len(p.files))*listPerFile
		closed := p.closed
		f.mu.RUnlock()
		if closed {
			return
		}
		if resting {
			f.park(p)
			continue
		}
		start := time.Now()
		f.probe(p, list)
		f.park(p)
		if list {
			listed = start
		}
		if !p.node.Appends() {
			wait = min(max(time.Since(start)*remoteRest, probeEvery), maxProbeEvery)
		}
	}
}
