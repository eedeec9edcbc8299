package fleet

import (
	"context"
	"slices"

	"github.com/lrcfs/lrcfs/internal/node"
)

// Relocate makes the given nodes the fleet's, after an edit of the
// configuration. Locations that it has already stay as they are, and those that
// are left out are let go of. It writes nothing.
func (f *Fleet) Relocate(ctx context.Context, nodes []node.Node) {
	f.mu.Lock()
	old, places := f.places, make([]*place, len(nodes))
	for i, n := range nodes {
		if places[i] = f.placeAt(n.Location()); places[i] != nil {
			_ = n.Close() // it was never used
			continue
		}
		if places[i] = newPlace(n); f.watch != nil {
			f.watch(places[i])
		}
	}
	left := slices.DeleteFunc(slices.Clone(old), func(p *place) bool { return slices.Contains(places, p) })
	f.places = places
	f.retire(left)
	f.assign()
	f.changes.Add(1)
	f.mu.Unlock()
	_ = f.release(left) // they are no longer ours
	f.probeSome(ctx, true, func(p *place) bool { return !slices.Contains(old, p) })
}
