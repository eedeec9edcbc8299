package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// A Prospect is what a set of nodes would offer the volume.
type Prospect struct {
	Now   Space // beside the volume's present segments
	Later Space // once those have gone
	Nodes []NodeReport
}

// Survey looks at the nodes that a new generation would have, and closes them.
// It refuses unless each is a member that is present, or is free. It changes
// nothing, in the fleet or on the nodes.
func (f *Fleet) Survey(nodes []node.Node, g format.Geometry) (Prospect, error) {
	f.Probe(context.Background())
	places := make([]*place, len(nodes))
	var wg sync.WaitGroup
	f.mu.RLock()
	for i, n := range nodes {
		if places[i] = f.placeAt(n.Location()); places[i] == nil {
			places[i] = newPlace(n)
			wg.Go(func() { f.glance(places[i]) })
		}
	}
	f.mu.RUnlock()
	wg.Wait()
	for _, n := range nodes {
		_ = n.Close() // it was at most read
	}

	f.mu.RLock()
	defer f.mu.RUnlock()
	prospect := Prospect{Now: spaceOn(places, g, nil), Later: spaceOn(places, g, f.places)}
	for _, p := range places {
		prospect.Nodes = append(prospect.Nodes, NodeReport{Location: p.node.Location(), Present: true, Stored: p.stored, Info: p.seen.info})
	}
	return prospect, f.admissible(places)
}

// glance looks once at a place that is not the fleet's.
func (f *Fleet) glance(p *place) {
	p.seen = f.look(p, true)
	for id, size := range p.seen.files {
		p.setFile(id, size)
	}
}

func (f *Fleet) admissible(places []*place) error {
	for _, p := range places {
		id, member := f.memberAt(p)
		if member && p.link == nil {
			return fmt.Errorf("%s; bring it back or repair it first, or leave it out of the new configuration", f.describe([]format.NodeID{id}))
		}
		if !member && !f.spare(p) {
			if err := p.vacant(); err != nil {
				return err
			}
		}
	}
	return nil
}

// spare reports whether a place holds a node that has left the volume, or that
// an earlier attempt enlisted. Nothing needs its files.
func (f *Fleet) spare(p *place) bool {
	id := f.claim(p)
	return id != nil && !slices.Contains(f.members(), id.Node)
}

// Include adds the nodes at locations that the fleet does not know yet, and
// closes the others. It writes nothing.
func (f *Fleet) Include(nodes []node.Node) {
	f.mu.Lock()
	for _, n := range nodes {
		if f.placeAt(n.Location()) != nil {
			_ = n.Close() // it was never used
			continue
		}
		p := newPlace(n)
		if f.places = append(f.places, p); f.watch != nil {
			f.watch(p)
		}
	}
	f.mu.Unlock()
	f.Probe(context.Background())
}

func (f *Fleet) placeAt(location string) *place {
	i := slices.IndexFunc(f.places, func(p *place) bool { return p.node.Location() == location })
	if i < 0 {
		return nil
	}
	return f.places[i]
}

func (f *Fleet) memberAt(p *place) (format.NodeID, bool) {
	for id, q := range f.at {
		if q == p {
			return id, true
		}
	}
	return 0, false
}

// Enlist returns the IDs of the nodes at the given included locations, making
// nodes of those that are not members yet.
func (f *Fleet) Enlist(locations []string) ([]format.NodeID, error) {
	f.recording.Lock()
	defer f.recording.Unlock()
	places := make([]*place, len(locations))
	f.mu.RLock()
	for i, location := range locations {
		places[i] = f.placeAt(location)
	}
	err := f.admissible(places)
	f.mu.RUnlock()
	if err != nil {
		return nil, err
	}
	ids := make([]format.NodeID, len(places))
	for i, p := range places {
		f.mu.Lock()
		id, member := f.memberAt(p)
		if !member {
			id = f.unusedID(p)
			f.incoming = append(f.incoming, id)
			f.peers[id] = format.Peer{ID: id, Place: p.hash}
		}
		f.mu.Unlock()
		if ids[i] = id; member {
			continue
		}
		if err := f.found(p, id, 0); err != nil {
			return nil, fmt.Errorf("enlisting a node: %w", err)
		}
	}
	return ids, nil
}

func (f *Fleet) unusedID(p *place) format.NodeID {
	if f.spare(p) {
		return p.seen.identity.Node
	}
	used := f.members()
	for _, id := range f.identities() {
		used = append(used, id.Node)
	}
	id := slices.Max(used) + 1
	for slices.Contains(used, id) { // the numbers may have wrapped
		id++
	}
	return id
}

// Unreached returns the locations that Dismiss would let go of without finding
// a node there. Its disk may be away, with shares on it.
func (f *Fleet) Unreached() (locations []string) {
	f.Probe(context.Background())
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, p := range f.places {
		if _, member := f.memberAt(p); !member && !f.erasable(p) {
			locations = append(locations, p.node.Location())
		}
	}
	return locations
}

func (f *Fleet) erasable(p *place) bool {
	return f.untouchable(p) == nil && (f.spare(p) || p.seen.identity == nil && p.seen.owner != nil)
}

// Dismiss empties of our files the places that hold no member. It lets go of
// them even if that fails.
func (f *Fleet) Dismiss() error {
	f.Probe(context.Background())
	f.mu.Lock()
	f.incoming = nil
	f.assign()
	var leaving []*place
	f.places = slices.DeleteFunc(slices.Clone(f.places), func(p *place) bool {
		if _, member := f.memberAt(p); !member {
			p.closed, leaving = true, append(leaving, p)
		}
		return p.closed
	})
	f.mu.Unlock()

	errs := make([]error, len(leaving))
	var wg sync.WaitGroup
	for i, p := range leaving {
		wg.Go(func() {
			if err := f.vacate(p); err != nil {
				errs[i] = fmt.Errorf("emptying %q: %w", p.node.Location(), err)
			}
			_ = p.node.Close() // nothing is open for writing
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

// vacate removes our files from a place that is no longer the fleet's.
func (f *Fleet) vacate(p *place) error {
	f.mu.RLock()
	seen, erasable := p.seen, f.erasable(p)
	names := []string{format.ServedName}
	for id := range p.files {
		names = append(names, id.String())
	}
	f.mu.RUnlock()
	if !erasable {
		return nil
	}
	for _, name := range names {
		if err := p.call(f.timeout, func() error { return p.node.Remove(name) }); err != nil {
			return err
		}
	}
	// The identity goes last, so that an erasure that is cut short can be taken
	// up. Writing it once more makes the removals before it durable.
	return p.call(f.timeout, func() error {
		if seen.identity != nil {
			if err := p.node.Put(format.IdentityName, seen.identity.Bytes()); err != nil {
				return err
			}
		}
		if err := p.node.Remove(format.IdentityName); err != nil {
			return err
		}
		return p.node.Remove(node.LockName)
	})
}

// Purge deletes the segments of retired generations, which without their keys
// can serve no salvage. It returns nil only if every member has been seen
// without them, durably.
func (f *Fleet) Purge() error {
	f.Probe(context.Background())
	f.mu.RLock()
	err := f.quorum(f.joined) // or the retirement may yet be undone
	f.mu.RUnlock()
	if err != nil {
		return err
	}
	links := f.Links(f.Newest())
	errs := links.Each(links.Alive(), func(_ int, l *Link) error {
		for _, id := range l.retired() {
			if err := l.Remove(id); err != nil {
				return err
			}
		}
		return nil
	})
	_, _, err = f.Sweep(false)
	// A write to a directory also makes the removals from it durable.
	err = errors.Join(append(errs, err, f.edit(func(*place) bool { return true }, func(*format.Identity) {}))...)
	if scheme := f.Newest(); links.Alive() != scheme.All() {
		err = errors.Join(fmt.Errorf("old segments may remain: %s", f.Describe(scheme.IDs(scheme.All()&^links.Alive()))), err)
	}
	return err
}

func (l *Link) retired() (ids []format.SegmentID) {
	l.fleet.mu.RLock()
	defer l.fleet.mu.RUnlock()
	for id := range l.place.files {
		if id.Epoch < l.fleet.schemes[0].Epoch {
			ids = append(ids, id)
		}
	}
	return ids
}
