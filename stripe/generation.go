package stripe

import (
	"crypto/hmac"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// ErrUnmoved reports a segment of the older generation that is still needed.
var ErrUnmoved = errors.New("some of it could not be copied")

// Create makes a volume on empty nodes. It is usable once it has a commit.
func Create(f *fleet.Fleet, layout lrc.Layout, o Options) (*Store, error) {
	code, err := lrc.New(layout)
	if err != nil {
		return nil, err
	}
	ids := make([]format.NodeID, layout.Nodes)
	for i := range ids {
		ids[i] = format.NodeID(i)
	}
	var volume format.VolumeID
	_, _ = rand.Read(volume[:]) // it cannot fail
	g, keys := format.NewGeneration(f.NextEpoch(), code, ids), format.NewKeys()
	roster := format.Roster{Epoch: g.Epoch, Generations: []format.Generation{g}}
	roster.MACs = []format.MAC{keys.RosterMAC(volume, roster)}
	if err := f.Create(volume, roster); err != nil {
		return nil, err
	}
	s := newStore(f, o)
	f.Keep(nil)
	if err := s.storeKeys(f.Newest(), keys); err != nil {
		return nil, err
	}
	_, err = f.Trust(s.genuine(volume))
	return s, err
}

// Begin starts a generation with new keys on the given nodes, which take all
// writes from now on. The old one stays readable until Retire.
func (s *Store) Begin(layout lrc.Layout, members []format.NodeID) error {
	code, err := lrc.New(layout)
	if err != nil {
		return err
	}
	defer s.sealAndHold()()
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.fleet.Roster().Generations
	if len(old) > 1 {
		return errors.New("an earlier reshape or refresh has not ended")
	}
	// The new roster may reach only a few nodes. Its epoch directly follows one
	// that a quorum has, so every later mount outranks it, whatever the clock says.
	epoch := s.fleet.NextEpoch()
	if err := s.fleet.Record(s.sign(epoch, old)); err != nil {
		return err
	}
	g := format.NewGeneration(epoch+1, code, members)
	scheme, err := format.NewScheme(s.fleet.Volume(), g)
	if err != nil {
		return err
	}
	if err := s.storeKeys(scheme, format.NewKeys()); err != nil {
		return err
	}
	return s.fleet.Record(s.sign(g.Epoch, []format.Generation{old[0], g}))
}

// Retire forgets the older generation. It refuses while the volume needs one
// of its segments, or while a node of the newer one lacks anything. Once it has
// returned nil, and only then, no mount will look for the older one's nodes.
func (s *Store) Retire() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := s.fleet.Newest()
	var oldKeys []format.SegmentID
	for _, segment := range s.fleet.Segments() {
		switch {
		case segment.ID.Epoch >= next.Epoch:
		case segment.ID.Kind == format.KindKeys:
			oldKeys = append(oldKeys, segment.ID)
		default:
			return fmt.Errorf("segment %s: %w", segment.ID, ErrUnmoved)
		}
	}
	for _, gap := range s.fleet.Gaps() {
		if gap.ID.Epoch >= next.Epoch {
			return fmt.Errorf("the new copy is not on every node yet: %s", s.fleet.Describe(next.IDs(next.All()&^gap.Sound)))
		}
	}
	// Even a roster of one generation is recorded again: an earlier attempt may
	// have left it on too few nodes.
	if err := s.fleet.Record(s.sign(s.fleet.NextEpoch(), []format.Generation{next.Generation})); err != nil {
		return err
	}
	s.fleet.Drop(oldKeys)
	return nil
}

// IndexKey returns the key under which the local index is encrypted.
func (s *Store) IndexKey() [32]byte { return s.keysOf(s.fleet.Newest()).Index }

func (s *Store) keysOf(scheme *format.Scheme) *format.Keys { return (*s.keys.Load())[scheme.Epoch] }

func (s *Store) addKeys(scheme *format.Scheme, keys *format.Keys) {
	all := maps.Clone(*s.keys.Load())
	all[scheme.Epoch] = keys
	s.keys.Store(&all)
}

// locked returns a generation whose keys have not been decoded, if there is one.
func (s *Store) locked() *format.Scheme {
	for _, scheme := range s.fleet.Schemes() {
		if s.keysOf(scheme) == nil {
			return scheme
		}
	}
	return nil
}

func (s *Store) tagger(scheme *format.Scheme, id format.SegmentID) format.Tagger {
	t, ok := s.taggers.Get(id)
	if !ok {
		t = s.keysOf(scheme).Tagger(id)
		s.taggers.Add(id, t)
	}
	return t
}

func (s *Store) genuine(volume format.VolumeID) func(format.Roster) bool {
	return func(r format.Roster) (vouched bool) {
		for i, g := range r.Generations {
			if keys := (*s.keys.Load())[g.Epoch]; keys != nil {
				want := keys.RosterMAC(volume, r)
				vouched = hmac.Equal(want[:], r.MACs[i][:])
				if !vouched {
					return false
				}
			}
		}
		return vouched
	}
}

// sign makes a roster. The caller holds s.mu.
func (s *Store) sign(epoch uint64, generations []format.Generation) format.Roster {
	r := format.Roster{Epoch: epoch, Floor: s.floor, Generations: generations}
	for _, g := range generations {
		r.MACs = append(r.MACs, (*s.keys.Load())[g.Epoch].RosterMAC(s.fleet.Volume(), r))
	}
	return r
}
