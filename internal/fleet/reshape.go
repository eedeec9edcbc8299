package fleet

import (
	"context"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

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

// SpaceAt returns what the given included locations could hold under a
// geometry: now, and once the volume's present segments have gone.
func (f *Fleet) SpaceAt(locations []string, g format.Geometry) (now, later Space) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	var places []*place
	for _, location := range locations {
		places = append(places, f.placeAt(location))
	}
	return spaceOn(places, g, nil), spaceOn(places, g, f.places)
}

// Admissible returns nil if each included location is a member's or is free.
func (f *Fleet) Admissible(locations []string) error {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, location := range locations {
		p := f.placeAt(location)
		if _, member := f.memberAt(p); member {
			continue
		}
		// One that left, or that an earlier attempt enlisted, may be used again.
		if id := f.claim(p); id != nil && !slices.Contains(f.members(), id.Node) {
			continue
		}
		if err := p.vacant(); err != nil {
			return err
		}
	}
	return nil
}

// Enlist returns the IDs of the nodes at the given included locations, making
// nodes of those that are not members yet.
func (f *Fleet) Enlist(locations []string) ([]format.NodeID, error) {
	if err := f.Admissible(locations); err != nil {
		return nil, err
	}
	f.recording.Lock()
	defer f.recording.Unlock()
	ids := make([]format.NodeID, len(locations))
	for i, location := range locations {
		f.mu.Lock()
		p := f.placeAt(location)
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
	if id := f.claim(p); id != nil {
		return id.Node
	}
	used := f.members()
	for _, id := range f.identities() {
		used = append(used, id.Node)
	}
	id := slices.Max(used) + 1
	for slices.Contains(used, id) {
		id++
	}
	return id
}

// Dismiss empties of our files the places whose nodes are no longer members,
// and lets go of them.
func (f *Fleet) Dismiss() error {
	f.mu.Lock()
	f.incoming = nil
	f.assign()
	members := f.members()
	f.mu.Unlock()
	f.Probe(context.Background())
	err := f.erase(func(id *format.Identity) bool { return !slices.Contains(members, id.Node) })

	f.mu.Lock()
	defer f.mu.Unlock()
	f.places = slices.DeleteFunc(slices.Clone(f.places), func(p *place) bool {
		if _, member := f.memberAt(p); !member {
			p.closed = true
			_ = p.node.Close() // nothing is open for writing
		}
		return p.closed
	})
	return err
}
