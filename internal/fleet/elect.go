package fleet

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Elect finds the volume and the generation that most nodes agree on, so that
// no few liars can choose the layout under which the keys are decoded. The
// roster that it puts in force is unchecked until Trust.
func (f *Fleet) Elect() (*format.Scheme, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	type candidate struct {
		volume     format.VolumeID
		generation format.Generation
		voters     map[format.NodeID]*format.Identity
	}
	var best *candidate
	candidates := map[string]*candidate{}
	for _, p := range f.places {
		id := p.seen.identity
		if id == nil {
			continue
		}
		for _, g := range id.Roster.Generations {
			key := string(g.Append(id.Volume[:]))
			if candidates[key] == nil {
				candidates[key] = &candidate{id.Volume, g, map[format.NodeID]*format.Identity{}}
			}
			c := candidates[key]
			c.voters[id.Node] = id
			if best == nil || cmp.Or(cmp.Compare(len(c.voters), len(best.voters)), cmp.Compare(g.Epoch, best.generation.Epoch)) > 0 {
				best = c
			}
		}
	}
	if best == nil {
		return nil, f.refusal(0)
	}
	if err := f.refusal(len(best.voters)); err != nil {
		return nil, err
	}
	var rosters []format.Roster
	for _, id := range best.voters {
		rosters = append(rosters, id.Roster)
	}
	slices.SortFunc(rosters, func(a, b format.Roster) int { return cmp.Compare(b.Epoch, a.Epoch) })
	f.volume = best.volume
	f.recall(best.generation.Layout.ExposedNodes)
	// Among rosters of one epoch a liar's may stand anywhere, and be impossible.
	var err error
	skip := min(best.generation.Layout.ExposedNodes, len(rosters)-1)
	for _, r := range slices.Concat(rosters[skip:], rosters[:skip]) {
		if err = f.enact(r); err == nil {
			return f.schemeOf(best.generation.KeySegment()), nil
		}
	}
	return nil, err
}

// refusal explains why the nodes are not ours to open, if more of them say so
// than voted for a volume.
func (f *Fleet) refusal(votes int) error {
	var locked, later, failed []error
	for _, p := range f.places {
		if p.seen.err == nil {
			continue
		}
		err := fmt.Errorf("%q: %w", p.node.Location(), p.seen.err)
		failed = append(failed, err)
		if errors.Is(err, node.ErrLocked) {
			locked = append(locked, err)
		} else if _, ok := errors.AsType[*format.VersionError](err); ok {
			later = append(later, err)
		}
	}
	switch {
	case len(later) > 0 && len(later) >= votes:
		return later[0]
	case len(locked) > 0 && len(locked) >= votes:
		return fmt.Errorf("%w: %w", ErrInUse, locked[0])
	case votes > 0:
		return nil
	case len(failed) > 0:
		return fmt.Errorf("no node of a volume could be read: %w", errors.Join(failed...))
	}
	return fmt.Errorf("%w at %q or the other nodes; check that their disks are mounted, or make a volume with lrcfs init",
		ErrNoVolume, f.places[0].node.Location())
}

// recall gathers what the nodes remember of each other. Up to liars of them
// may claim anything.
func (f *Fleet) recall(liars int) {
	claims := map[format.NodeID][]format.Peer{}
	for _, id := range f.identities() {
		for i, p := range id.Peers {
			if p.ID != id.Node && !slices.ContainsFunc(id.Peers[:i], func(q format.Peer) bool { return q.ID == p.ID }) {
				claims[p.ID] = append(claims[p.ID], p)
			}
		}
	}
	for id, said := range claims {
		slices.SortStableFunc(said, func(a, b format.Peer) int { return cmp.Compare(b.Incarnation, a.Incarnation) })
		f.peers[id] = said[min(liars, len(said)-1)]
	}
}

// identities returns those of this volume, the most recent first.
func (f *Fleet) identities() []*format.Identity {
	var ids []*format.Identity
	for _, p := range f.places {
		if id := p.seen.identity; id != nil && id.Volume == f.volume {
			ids = append(ids, id)
		}
	}
	slices.SortStableFunc(ids, func(a, b *format.Identity) int { return cmp.Compare(b.Roster.Epoch, a.Roster.Epoch) })
	return ids
}

// Trust puts in force the latest roster that is genuine. It returns the nodes
// that claim a later one which is not.
func (f *Fleet) Trust(genuine func(format.Roster) bool) (doubted []format.NodeID, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.genuine = genuine
	var latest format.Roster
	for _, id := range f.identities() {
		switch {
		case genuine(id.Roster):
			if id.Roster.Supersedes(latest) {
				latest = id.Roster
			}
		case latest.Epoch == 0:
			doubted = append(doubted, id.Node)
		}
	}
	if latest.Epoch == 0 {
		return nil, errors.New("no node's identity matches the volume's keys")
	}
	f.fence.open(latest.Epoch, f.identities())
	return doubted, f.enact(latest)
}

// Rosters returns the latest genuine roster for each list of generations that
// the nodes name, the latest first.
func (f *Fleet) Rosters() (rosters []format.Roster) {
	f.mu.RLock()
	defer f.mu.RUnlock()
	for _, id := range f.identities() {
		alike := func(r format.Roster) bool {
			return slices.EqualFunc(r.Generations, id.Roster.Generations, func(a, b format.Generation) bool { return a.Epoch == b.Epoch })
		}
		if f.genuine(id.Roster) && !slices.ContainsFunc(rosters, alike) {
			rosters = append(rosters, id.Roster)
		}
	}
	return rosters
}

// Prefer puts one of Rosters in force, in memory.
func (f *Fleet) Prefer(r format.Roster) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.enact(r)
}

// enact puts a roster in force in memory.
func (f *Fleet) enact(r format.Roster) error {
	schemes := make([]*format.Scheme, len(r.Generations))
	for i, g := range r.Generations {
		var err error
		if schemes[i], err = format.NewScheme(f.volume, g); err != nil {
			return fmt.Errorf("the layout that the nodes name: %w", err)
		}
	}
	f.roster, f.schemes = r, schemes
	f.countNeeded()
	f.assign()
	return nil
}
