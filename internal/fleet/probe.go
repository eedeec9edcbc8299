package fleet

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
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

// A sighting is what one look at a place found.
type sighting struct {
	err      error // it could not be examined
	info     node.Info
	written  int64 // the place's written bytes when info was taken
	identity *format.Identity
	garbled  bool             // it has an identity file that does not parse
	owner    *format.VolumeID // what its segments say, if no identity does
	files    map[format.SegmentID]int64
}

func (p *place) look(list bool) (s sighting) {
	s.written = p.traffic.written.Load()
	if s.info, s.err = p.node.Probe(); s.err != nil {
		return s
	}
	if !s.info.Exists {
		s.files = map[format.SegmentID]int64{}
		return s
	}
	if s.err = s.readIdentity(p.node); s.err == nil && (list || s.identity == nil) {
		s.err = s.list(p.node)
	}
	return s
}

func (s *sighting) readIdentity(n node.Node) error {
	b, err := n.Get(format.IdentityName, format.MaxIdentitySize)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil && !errors.Is(err, node.ErrTooLarge):
		return err
	}
	s.identity, err = format.ParseIdentity(b)
	if _, later := errors.AsType[*format.VersionError](err); later {
		return err
	}
	s.garbled = err != nil
	return nil
}

func (s *sighting) list(n node.Node) error {
	files, err := n.List()
	if err != nil {
		return err
	}
	s.files = make(map[format.SegmentID]int64, len(files))
	for _, file := range files {
		id, ok := format.ParseSegmentName(file.Name)
		if !ok {
			continue
		}
		s.files[id] = file.Size
		if s.identity == nil && s.owner == nil {
			prefix := make([]byte, format.SegmentPrefixSize)
			read, _ := n.ReadAt(file.Name, prefix, 0) // the next file may do
			if volume, ok := format.SegmentVolume(prefix[:read]); ok {
				s.owner = &volume
			}
		}
	}
	return nil
}

// Probe looks at every node now. If ctx ends first, slow nodes are left to
// finish in the background.
func (f *Fleet) Probe(ctx context.Context) {
	f.probeSome(ctx, true, func(*place) bool { return true })
}

func (f *Fleet) probeSome(ctx context.Context, list bool, chosen func(*place) bool) {
	var wg sync.WaitGroup
	f.mu.RLock()
	for _, p := range f.places {
		if chosen(p) {
			wg.Go(func() { f.probe(p, list) })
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
	f.mu.Lock()
	saves, failedAt, closed := p.saves, p.failedAt, p.closed
	list, p.relist = list || p.link == nil || p.relist, false
	var before map[format.SegmentID]int64
	if list {
		before = maps.Clone(p.files)
	}
	f.mu.Unlock()
	if closed {
		return
	}

	found := new(sighting)
	err := p.call(f.timeout, func() error {
		*found = p.look(list)
		return nil
	})
	if err != nil {
		found = &sighting{err: err}
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if p.closed || !p.failedAt.Equal(failedAt) {
		return
	}
	if (p.saves != saves || saves%2 == 1) && found.err == nil {
		found.identity, found.garbled = p.seen.identity, p.seen.garbled // ours is newer
	}
	if f.accept(p, *found, before) {
		f.changes.Add(1)
	}
	f.assign()
}

// accept takes in a sighting and reports whether anything had changed.
func (f *Fleet) accept(p *place, s sighting, before map[format.SegmentID]int64) bool {
	old := p.seen
	sameNode := sameIdentity(old.identity, s.identity)
	changed := !sameNode || p.failure != nil || (old.err == nil) != (s.err == nil) ||
		old.garbled != s.garbled || old.info.Exists != s.info.Exists || old.info.Filesystem != s.info.Filesystem
	shrunk := old.identity != nil && s.identity == nil && s.err == nil
	if before != nil && s.files != nil {
		differs, lost := f.merge(p, before, s.files)
		changed, shrunk = changed || differs, shrunk || lost
	}
	if changed && p.accused != "" && len(s.files) < len(before) {
		p.accused = "" // the offending file may be what went
	}
	if shrunk {
		p.disturbed = time.Now()
	}
	if shrunk || !sameNode {
		p.unlink() // what was open on it can no longer be trusted
	}
	s.files = nil
	p.seen, p.failure = s, nil
	return changed
}

// merge applies a listing, except to files that we changed while it was taken.
func (f *Fleet) merge(p *place, before, listed map[format.SegmentID]int64) (differs, shrunk bool) {
	for id, was := range before {
		now, kept := p.files[id]
		size, ok := listed[id]
		if !kept || ok && size >= was {
			continue
		}
		differs, shrunk = true, shrunk || f.catalog[id] != nil
		if p.files[id] = min(size, now); !ok {
			delete(p.files, id)
			delete(p.suspect, id)
		}
	}
	for id, size := range listed {
		was, knew := before[id]
		if now, know := p.files[id]; knew == know && was == now && (!know || size > now) {
			p.files[id] = size
			differs = true
		}
	}
	return differs, shrunk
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
			continue
		}
		start := time.Now()
		if f.probe(p, list); list {
			listed = start
		}
		if !p.node.Appends() {
			wait = min(max(time.Since(start)*remoteRest, probeEvery), maxProbeEvery)
		}
	}
}
