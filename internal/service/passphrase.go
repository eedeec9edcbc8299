package service

import (
	"context"
	"errors"
	"fmt"

	"github.com/lrcfs/lrcfs/stripe"
)

// locked reports whether the passphrase is all that keeps the volume from opening.
func (s *service) locked() bool { return errors.Is(s.unavailable, stripe.ErrLocked) }

func (s *service) hasPassphrase() bool { return !s.fleet.Roster().Stretch.IsZero() }

// PassphraseRequest has the passphrase in force and the next one. An empty one is none.
type PassphraseRequest struct{ Old, New []byte }

// PassphraseResult tells of a change that is in force.
type PassphraseResult struct {
	Warnings []string
}

// SetPassphrase sets, changes or removes it. It asks for the old one even of a
// volume that is mounted.
var SetPassphrase = Operation[PassphraseRequest, PassphraseResult]{name: "passphrase", listFor: aMoment, run: (*service).setPassphrase}

func (s *service) setPassphrase(_ context.Context, req PassphraseRequest, _ Report) (result PassphraseResult, err error) {
	if err := s.checkWritable(); err != nil {
		return result, err
	}
	if err := s.store.ChangePassphrase(req.Old, req.New); err != nil {
		return result, err
	}
	if behind := s.fleet.Behind(); len(behind) > 0 {
		result.Warnings = append(result.Warnings, fmt.Sprintf("until a mount or lrcfs repair reaches them, these nodes keep the key as "+
			"it was before: %s", s.fleet.Describe(behind)))
	}
	return result, nil
}
