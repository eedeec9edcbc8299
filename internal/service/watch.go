package service

import (
	"context"
	"errors"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/stripe"
)

// Watch keeps repairing until ctx ends. It makes way for a mount, whose own
// daemon does the same, and comes back when that has gone.
func Watch(ctx context.Context, c Caller) error {
	allButClaim := func(name string) bool { return name != claim.name }
	for first := true; ctx.Err() == nil; first = false {
		err := c.keep(ctx, openOptions{listFor: aMoment}, allButClaim, func(ctx context.Context, s *service) error {
			switch {
			case s.locked():
				c.Log.Warn().Msg("without the passphrase, nodes are rebuilt but not scrubbed, and nothing is deleted")
			case s.unavailable != nil:
				return s.unavailable
			}
			s.startDaemons()
			c.Log.Info().Msg("watching the nodes")
			<-ctx.Done()
			return nil
		})
		switch {
		case errors.Is(err, control.ErrTaken):
			if first {
				c.Log.Info().Msg("another process has the volume open; waiting to take over")
			}
			if _, err := StoredLayout.Ask(ctx, c, None{}); control.Nobody(err) {
				continue // a mere reader makes way for any such call
			}
		case err != nil && first:
			return err
		case errors.Is(err, stripe.ErrPassphrase): // it may have been changed since we began
			c.Log.Warn().Err(err).Msg("going on without the passphrase")
			c.Passphrase = nil
			continue
		case err != nil:
			c.Log.Warn().Err(err).Msg("cannot open the volume; trying again")
		}
		clock.Sleep(ctx, 2*time.Second)
	}
	return nil
}
