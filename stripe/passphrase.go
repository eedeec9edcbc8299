package stripe

import (
	"errors"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
)

var (
	// ErrLocked reports that the volume has a passphrase, and none was given.
	ErrLocked = errors.New("the volume needs its passphrase")
	// ErrPassphrase reports that the one given is not the volume's.
	ErrPassphrase = errors.New("the passphrase is wrong")

	errNoCipher = errors.New("a passphrase needs all of the volume to be in format 2; run lrcfs upgrade to its end first")
)

// Locked reports whether the Store lacks the volume's passphrase. It can then check
// headers and mend the key stripe, but can read no payload and write no frame.
func (s *Store) Locked() bool { return s.keysOf(s.fleet.Newest().Generation).Locked() }

// unlock unwraps the data keys in the roster, unless that takes a passphrase and
// none is given.
func (s *Store) unlock(passphrase []byte) error {
	r := s.fleet.Roster()
	if !r.Stretch.IsZero() && len(passphrase) == 0 {
		return nil
	}
	s.passkey = r.Stretch.Apply(passphrase)
	for i, g := range r.Generations {
		if !g.Has(format.Cipher) {
			continue
		}
		keys := s.keysOf(g)
		unlocked, ok := keys.Unwrap(r.Wrapped[i], s.passkey)
		if !ok {
			return ErrPassphrase
		}
		s.addKeys(g, generationKeys{unlocked, keys.stripe})
	}
	return nil
}

// ChangePassphrase records a roster that has the data keys under another
// passphrase. Either may be empty for none. It rewrites no data.
func (s *Store) ChangePassphrase(old, next []byte) error {
	r := s.fleet.Roster()
	switch {
	case !r.Generations[0].Has(format.Cipher):
		return errNoCipher
	case s.Locked(), !r.Stretch.IsZero() && len(old) == 0:
		return ErrLocked
	}
	// Stretching is slow, and writers must not wait for it.
	given, passkey := r.Stretch.Apply(old), format.NewPasskey(next)
	s.mu.Lock()
	defer s.mu.Unlock()
	keys := s.keysOf(r.Generations[0])
	if _, ok := keys.Unwrap(keys.Wrap(s.passkey), given); !ok {
		return ErrPassphrase
	}
	if err := s.join(); err != nil {
		return err
	}
	before := s.passkey
	s.passkey = passkey
	if err := s.recordEpoch(); err != nil {
		s.passkey = before
		_ = s.recordEpoch() // if this fails too, the old passphrase is at least back in memory
		return fmt.Errorf("some nodes may have taken the change, so keep both passphrases until it has succeeded: %w", err)
	}
	return nil
}
