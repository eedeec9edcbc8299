package fleet

import (
	"context"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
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
	f.ProbeAndList(context.Background())
	f.mu.RLock()
	all := f.locate(nodes)
	outside := except(all, f.locations)
	f.mu.RUnlock()
	_ = inParallel(outside, func(loc *location) error { // a failure is part of the result
		found := examine(loc.node, true, 0)
		loc.Probe, loc.Files, loc.Listed = found.ProbeResult, len(found.files), true
		for _, file := range found.files {
			loc.Stored += file.size
		}
		return loc.node.Close()
	})

	f.mu.RLock()
	defer f.mu.RUnlock()
	prospect := Prospect{Now: catalog.SpaceOn(nodesAt(all), g, nil), Later: catalog.SpaceOn(nodesAt(all), g, nodesAt(f.locations))}
	for _, loc := range all {
		prospect.Nodes = append(prospect.Nodes, NodeReport{Location: loc.Name, Present: true, Stored: loc.Stored, Info: loc.Probe.Info})
	}
	return prospect, f.admissible(all)
}

func nodesAt(all []*location) (nodes []*catalog.Node) {
	for _, loc := range all {
		nodes = append(nodes, loc.Node)
	}
	return nodes
}

func (s *state) admissible(all []*location) error {
	for _, loc := range all {
		if loc.Member && !loc.Present {
			return fmt.Errorf("%s; bring it back or repair it first, or leave it out of the new configuration", s.describe(loc.ID))
		}
		if err := loc.vacant(); err != nil && !loc.Member && !s.view.Former(loc.Location) {
			return err
		}
	}
	return nil
}

// Include adds the nodes at locations that the fleet does not know yet, and
// closes the others. It writes nothing.
func (f *Fleet) Include(nodes []node.Node) {
	f.update(func() { f.setLocations(slices.Concat(f.locations, except(f.locate(nodes), f.locations))) })
	f.ProbeAndList(context.Background())
}

// Relocate makes the given nodes the fleet's, after an edit of the
// configuration. Locations that it has already stay as they are, and those that
// are left out are let go of. It writes nothing.
func (f *Fleet) Relocate(ctx context.Context, nodes []node.Node) {
	f.mu.Lock()
	old := f.locations
	f.setLocations(f.locate(nodes))
	left, added := except(old, f.locations), except(f.locations, old)
	retire(left)
	f.assign()
	f.changes.Add(1)
	f.mu.Unlock()
	_ = release(left) // they are no longer ours
	f.forget(left)
	each(ctx, added, func(loc *location) { f.probe(loc, true) })
}

// Enlist returns the IDs of the nodes at the given included locations, making
// nodes of those that are not members yet.
func (f *Fleet) Enlist(names []string) ([]format.NodeID, error) {
	f.recording.Lock()
	defer f.recording.Unlock()
	all := make([]*location, len(names))
	f.mu.RLock()
	for i, name := range names {
		all[i] = f.locationNamed(name)
	}
	err := f.admissible(all)
	f.mu.RUnlock()
	if err != nil {
		return nil, err
	}
	ids := make([]format.NodeID, len(all))
	for i, loc := range all {
		f.mu.Lock()
		id, member := loc.ID, loc.Member
		if !member {
			id = f.view.Enlist(loc.Location)
		}
		f.mu.Unlock()
		ids[i] = id
		if member {
			continue
		}
		if err := f.install(loc, id, 0); err != nil {
			return nil, fmt.Errorf("enlisting a node: %w", err)
		}
	}
	return ids, nil
}
