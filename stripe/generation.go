package stripe

import (
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// ErrUnmoved reports a segment of the older generation that is still needed.
var ErrUnmoved = errors.New("some of it could not be copied")

// Create makes a volume on empty nodes. It is usable once it has a commit.
func Create(f *fleet.Fleet, layout lrc.Layout, o Options) (*Store, error) {
	features := format.FeaturesOf(o.Format, !o.FixedRoles && layout.Watched == lrc.WatchAny)
	if len(o.Passphrase) > 0 && !features.Has(format.Cipher) {
		return nil, errNoCipher
	}
	ids := make([]format.NodeID, layout.Nodes)
	for i := range ids {
		ids[i] = format.NodeID(i)
	}
	var volume format.VolumeID
	_, _ = rand.Read(volume[:]) // it cannot fail
	scheme, err := newScheme(volume, f.NextEpoch(), layout, ids, features)
	if err != nil {
		return nil, err
	}
	s := newStore(f, o)
	s.passkey = format.NewPasskey(o.Passphrase)
	if err := s.drawKeys(scheme); err != nil {
		return nil, err
	}
	if err := f.Create(volume, s.signFor(volume, scheme.Epoch, []format.Generation{scheme.Generation})); err != nil {
		return nil, err
	}
	f.Keep(nil)
	if err := s.storeKeys(scheme); err != nil {
		return nil, err
	}
	_, err = f.Trust(s.genuine(volume))
	return s, err
}

func newScheme(volume format.VolumeID, epoch uint64, layout lrc.Layout, members []format.NodeID, features format.Features) (*format.Scheme, error) {
	code, err := lrc.New(layout)
	if err != nil {
		return nil, err
	}
	if err := features.Check(layout); err != nil {
		return nil, err
	}
	return format.NewScheme(volume, format.NewGeneration(epoch, code, members, features))
}

// Begin starts a generation with new keys on the given nodes, which take all
// writes from now on. The old one stays readable until Retire. The new one has its
// features, less rotation if the layout allows none.
func (s *Store) Begin(layout lrc.Layout, members []format.NodeID) error {
	features := s.fleet.Newest().Features
	if layout.Watched != lrc.WatchAny {
		features &^= format.Rotation
	}
	return s.BeginWith(layout, members, features)
}

// BeginWith is Begin for a generation with other features, in the same format or a later one.
func (s *Store) BeginWith(layout lrc.Layout, members []format.NodeID, features format.Features) error {
	switch {
	case s.Locked():
		return ErrLocked
	case features.Format() < s.fleet.Newest().Format():
		return errors.New("a volume cannot go back to an earlier format")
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
	scheme, err := newScheme(s.fleet.Volume(), epoch+1, layout, members, features)
	if err != nil {
		return err
	}
	if err := s.fleet.Record(s.sign(epoch, old)); err != nil {
		return err
	}
	if err := s.drawKeys(scheme); err != nil {
		return err
	}
	if err := s.storeKeys(scheme); err != nil {
		return err
	}
	return s.fleet.Record(s.sign(scheme.Epoch, []format.Generation{old[0], scheme.Generation}))
}

// Retire forgets the older generation. It refuses while the volume needs one
// of its segments, or while a node of the newer one lacks anything. Once it has
// returned nil, and only then, no mount will look for the older one's nodes.
func (s *Store) Retire() error {
	if s.Locked() {
		return ErrLocked
	}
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
