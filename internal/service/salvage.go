package service

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/index"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/internal/volume"
)

func (o MountOptions) openOptions() openOptions {
	listFor := aMoment
	if o.Salvage || o.AcceptRollback {
		listFor = 0
	}
	return openOptions{
		listFor: listFor, passphrase: o.Passphrase, acceptRollback: o.AcceptRollback, salvage: o.Salvage,
		ledger: ledger.Options{
			ReadOnly: o.FS.ReadOnly || o.Salvage, RollBack: o.allowLoss,
			Before: o.Before, History: o.History, NewestHistory: o.Salvage,
		},
	}
}

func openForMount(ctx context.Context, cfg *config.Config, o MountOptions) (*service, error) {
	s, err := open(ctx, cfg, o.Log, o.openOptions())
	if err != nil {
		return nil, err
	}
	if err = errors.Join(s.unavailable, s.fleet.Fenced()); err == nil {
		s.volume, err = volume.Open(s.ledger, o.Log)
	}
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	// Nodes on the index's disk cannot have the room that the index needs.
	if disk, err := node.Describe(cfg.Index); err == nil {
		s.fleet.SetAside(disk.Device, index.Reserve)
	}
	return s, nil
}

// allowLoss refuses to open less than the newest state, unless that was asked for.
func (o MountOptions) allowLoss(loss ledger.Loss) error {
	switch {
	case o.Salvage && (loss.Damaged() || loss.Overwritten):
		o.Log.Warn().Err(loss.Cause).Msgf("salvaging, and changing nothing on the nodes: %s", loss)
	case o.Salvage:
		o.Log.Warn().Err(loss.Cause).Msgf("salvaging the state of %s; later changes are not shown", loss.Time.Format(time.RFC3339))
	case o.AcceptRollback:
		o.Log.Warn().Err(loss.Cause).Msgf("rolling back: %s", loss)
	default:
		return fmt.Errorf("%w\nIf the nodes are gone for good, --salvage shows what is left and changes nothing; with --accept-rollback %s",
			loss.Cause, loss)
	}
	return nil
}
