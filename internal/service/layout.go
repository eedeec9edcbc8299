package service

import (
	"context"
	"errors"

	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/lrc"
)

// StoredLayout returns the layout in which the volume writes, or nil if the
// nodes hold no volume.
var StoredLayout = Operation[None, *lrc.Layout]{name: "layout", partial: true,
	run: func(s *service, _ context.Context, _ None, _ Report) (*lrc.Layout, error) {
		switch {
		case len(s.fleet.Schemes()) > 0:
			return new(s.fleet.Newest().Layout), nil
		case errors.Is(s.unavailable, membership.ErrNoVolume):
			return nil, nil
		}
		return nil, s.unavailable
	}}
