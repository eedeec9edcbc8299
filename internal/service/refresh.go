package service

import (
	"context"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/format"
)

// Refresh rewrites everything with new randomness and new keys.
var Refresh = Operation[None, ReshapeResult]{name: "refresh", alerts: true, run: (*service).refresh}

// Upgrade is a refresh into the newest format, unless the volume is in that.
var Upgrade = Operation[None, UpgradeResult]{name: "upgrade", alerts: true, run: (*service).upgrade}

// UpgradeResult tells of an upgrade that has ended.
type UpgradeResult struct {
	ReshapeResult
	Unchanged bool // there was nothing to do
}

func (s *service) refresh(ctx context.Context, _ None, report Report) (result ReshapeResult, err error) {
	if err := s.awaitTurn(ctx, report); err != nil {
		return result, err
	}
	defer s.reshaping.Unlock()
	return s.rewrite(ctx, report, func() format.Features { return s.fleet.Newest().Features })
}

func (s *service) upgrade(ctx context.Context, _ None, report Report) (result UpgradeResult, err error) {
	before := s.fleet.Schemes()[0].Format()
	if err := s.awaitTurn(ctx, report); err != nil {
		return result, err
	}
	defer s.reshaping.Unlock()
	newest, stored := s.fleet.Newest(), s.fleet.Stored()
	switch {
	case newest.Format() < format.Version:
		if err := s.reloadRotate(); err != nil {
			return result, err
		}
		result.ReshapeResult, err = s.rewrite(ctx, report, func() format.Features {
			return format.FeaturesOf(format.Version, s.config.Load().Rotates(s.fleet.Newest().Layout))
		})
	case s.unfinished() || len(stored) > 0 && stored[0].Epoch < newest.Epoch: // it was cut short
		if err = s.checkWritable(); err == nil {
			result.ReshapeResult, err = s.finishReshape(ctx, report)
		}
	default:
		result.Unchanged = before == format.Version
	}
	return result, err
}

// reloadRotate takes up an edit that was made since the volume was mounted. The next
// mount would refuse a file that disagrees with what the upgrade has made.
func (s *service) reloadRotate() error {
	cfg := *s.config.Load()
	edited, err := config.Load(cfg.Path)
	if err != nil {
		return err
	}
	cfg.Rotate = edited.Rotate
	s.config.Store(&cfg)
	return cfg.CheckRotate(s.fleet.Newest().Layout)
}

// rewrite moves everything into a new generation on the same nodes. The caller holds
// s.reshaping. features is asked once an earlier reshape has ended.
func (s *service) rewrite(ctx context.Context, report Report, features func() format.Features) (result ReshapeResult, err error) {
	if err := s.checkWritable(); err != nil {
		return result, err
	}
	// Ending an earlier one is not enough: its shares may be the stolen ones.
	if s.unfinished() {
		if result, err = s.finishReshape(ctx, report); err != nil {
			return result, err
		}
	}
	now := s.fleet.Newest()
	if err := s.fleet.UnlessHeld(func() error { return s.begin(ctx, now.Layout, now.Members, features()) }); err != nil {
		return result, err
	}
	own, err := s.finishReshape(ctx, report)
	return ReshapeResult{append(result.Leftovers, own.Leftovers...)}, err
}
