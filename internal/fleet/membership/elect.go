package membership

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Errors of an election.
var (
	ErrNoVolume = errors.New("no lrcfs volume found")
	ErrInUse    = errors.New("the volume is in use by another lrcfs process")
)

type candidate struct {
	volume     format.VolumeID
	generation format.Generation
	voters     map[format.NodeID]format.Roster
}

// Elect finds the volume and the generation that most nodes agree on, so that
// a few liars cannot choose the layout under which the keys are decoded. The
// roster that it puts in force is unchecked until Trust.
func (v *View) Elect() (*format.Scheme, error) {
	winner := v.countVotes()
	err := v.objection(len(winner.voters))
	if err != nil {
		return nil, err
	}
	liars := winner.generation.Layout.ExposedNodes
	v.Volume = winner.volume
	v.recallPeers(liars)
	// The latest rosters may be liars', so they come last. Among rosters of one
	// epoch a liar's may stand anywhere, so one that is impossible is passed over.
	rosters := slices.SortedFunc(maps.Values(winner.voters), func(a, b format.Roster) int { return cmp.Compare(b.Epoch, a.Epoch) })
	skip := min(liars, len(rosters)-1)
	for _, r := range slices.Concat(rosters[skip:], rosters[:skip]) {
		if err = v.Enact(r); err == nil {
			return v.SchemeOf(winner.generation.KeySegment()), nil
		}
	}
	return nil, err
}

// countVotes gives each node a vote for each generation that it names. A tie goes
// to the later generation.
func (v *View) countVotes() *candidate {
	best, candidates := &candidate{}, map[string]*candidate{}
	for _, l := range v.Locations {
		id := l.Probe.Identity
		if id == nil {
			continue
		}
		for _, g := range id.Roster.Generations {
			key := string(g.Append(id.Volume[:]))
			if candidates[key] == nil {
				candidates[key] = &candidate{id.Volume, g, map[format.NodeID]format.Roster{}}
			}
			c := candidates[key]
			c.voters[id.Node] = id.Roster
			if cmp.Or(cmp.Compare(len(c.voters), len(best.voters)), cmp.Compare(g.Epoch, best.generation.Epoch)) > 0 {
				best = c
			}
		}
	}
	return best
}

// objection explains why the nodes are not ours to open, if as many of them say so
// as voted for the winner.
func (v *View) objection(votes int) error {
	var locked, later, failed []error
	for _, l := range v.Locations {
		if l.Probe.Err == nil {
			continue
		}
		err := fmt.Errorf("%q: %w", l.Name, l.Probe.Err)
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
		ErrNoVolume, v.Locations[0].Name)
}

// recallPeers collects what the nodes remember of each other. Up to liars of them
// may claim anything, so that many of the highest incarnations are ignored.
func (v *View) recallPeers(liars int) {
	claims := map[format.NodeID][]format.Peer{}
	for _, id := range v.identities() {
		for i, p := range id.Peers {
			repeated := slices.ContainsFunc(id.Peers[:i], func(q format.Peer) bool { return q.ID == p.ID })
			if p.ID != id.Node && !repeated {
				claims[p.ID] = append(claims[p.ID], p)
			}
		}
	}
	for id, said := range claims {
		slices.SortStableFunc(said, func(a, b format.Peer) int { return cmp.Compare(b.Incarnation, a.Incarnation) })
		v.Peers[id] = said[min(liars, len(said)-1)]
	}
}

// identities returns those of this volume, the most recent first.
func (v *View) identities() (ids []*format.Identity) {
	for _, l := range v.Locations {
		if id := l.Probe.Identity; id != nil && id.Volume == v.Volume {
			ids = append(ids, id)
		}
	}
	slices.SortStableFunc(ids, func(a, b *format.Identity) int { return cmp.Compare(b.Roster.Epoch, a.Roster.Epoch) })
	return ids
}

// Trust puts in force the latest roster that is genuine. It returns the nodes
// that claim a later one which is not.
func (v *View) Trust(genuine func(format.Roster) bool) (disputed []format.NodeID, err error) {
	v.genuine = genuine
	var latest format.Roster
	for _, id := range v.identities() {
		switch {
		case genuine(id.Roster):
			if id.Roster.Supersedes(latest) {
				latest = id.Roster
			}
		case latest.Epoch == 0:
			disputed = append(disputed, id.Node)
		}
	}
	if latest.Epoch == 0 {
		return nil, errors.New("no node's identity matches the volume's keys")
	}
	v.Fence.open(latest.Epoch, v.identities())
	if err := v.Enact(latest); err != nil {
		return nil, err
	}
	return disputed, v.Enact(v.passphraseInForce(latest))
}

// passphraseInForce prefers a roster whose passphrase a quorum has. A later one that
// differs is from a change that never succeeded, or is older than its epoch says.
func (v *View) passphraseInForce(latest format.Roster) format.Roster {
	genuine := slices.DeleteFunc(v.identities(), func(id *format.Identity) bool { return !v.genuine(id.Roster) })
	for _, candidate := range genuine {
		if candidate.Roster.Stretch == latest.Stretch {
			continue
		}
		agreed, _ := v.Quorum(func(node format.NodeID) bool {
			return slices.ContainsFunc(genuine, func(id *format.Identity) bool {
				return id.Node == node && id.Roster.Stretch == candidate.Roster.Stretch
			})
		})
		if agreed {
			return candidate.Roster
		}
	}
	return latest
}

// MissedPassphrase reports whether a node has its data key as it was wrapped before
// the passphrase was last changed.
func (v *View) MissedPassphrase(id *format.Identity) bool {
	return v.genuine != nil && len(id.Roster.Generations) > 0 && id.Roster.Stretch != v.Roster.Stretch
}

// Rosters returns the latest genuine roster for each list of generations that
// the nodes name, the latest first.
func (v *View) Rosters() (rosters []format.Roster) {
	for _, id := range v.identities() {
		alike := func(r format.Roster) bool {
			return slices.EqualFunc(r.Generations, id.Roster.Generations, func(a, b format.Generation) bool { return a.Epoch == b.Epoch })
		}
		if v.genuine(id.Roster) && !slices.ContainsFunc(rosters, alike) {
			rosters = append(rosters, id.Roster)
		}
	}
	return rosters
}
