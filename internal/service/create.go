package service

import (
	"cmp"
	"errors"
	"fmt"
	"os"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/volume"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

// CreateOptions configure Create.
type CreateOptions struct {
	Log         zerolog.Logger
	Format      int
	Passphrase  []byte
	WriteConfig bool
	Owner       volume.Owner // of the top directory
}

// Create makes a volume on the configuration's nodes, and returns warnings
// about them. If it fails, it leaves no node and no file behind.
func Create(cfg *config.Config, layout lrc.Layout, o CreateOptions) (_ []string, err error) {
	if err := cmp.Or(cfg.CheckNewNodes(nil), cfg.CheckRotate(layout)); err != nil {
		return nil, err
	}
	if err := format.FeaturesOf(o.Format, false).Check(layout); err != nil {
		return nil, UsageError(err.Error())
	}
	s := &service{log: o.Log, stopDaemons: func() {}}
	s.config.Store(cfg)
	if s.fleet, err = newFleet(cfg, nil, fleet.Options{Log: o.Log}); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, s.close()) }()
	options := stripe.Options{Log: o.Log, Format: o.Format, Passphrase: o.Passphrase, FixedRoles: !cfg.Rotates(layout)}
	options.Entropy, err = s.openEntropy()
	if err == nil {
		err = s.fleet.Vacant()
	}
	if err != nil {
		return nil, err
	}
	lock, err := control.Listen(control.VolumeAddress(cfg.Index)) // or the new volume could delete an index that is in use
	if errors.Is(err, control.ErrTaken) {
		return nil, cfg.Fault("index", fmt.Sprintf("%q is %s", cfg.Index, err), "give each volume an index of its own")
	}
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	_ = os.Remove(detachedPath(cfg)) // it would be an earlier volume's
	if o.WriteConfig {
		if err := cfg.Create(); err != nil {
			return nil, err
		}
	}
	if err := s.format(layout, options, o.Owner); err != nil {
		if o.WriteConfig {
			_ = os.Remove(cfg.Path) // ours, and of no use now
		}
		return nil, errors.Join(fmt.Errorf("making the volume: %w", err), s.fleet.Abandon())
	}
	return s.warnings(s.fleet.Newest(), s.fleet.Report().Nodes), nil
}

func (s *service) format(layout lrc.Layout, o stripe.Options, owner volume.Owner) error {
	store, err := stripe.Create(s.fleet, layout, o)
	if err != nil {
		return err
	}
	l, err := ledger.Create(s.fleet, store, ledger.Options{Log: s.log, IndexDir: s.config.Load().Index, Manual: true})
	if err != nil {
		return err
	}
	return errors.Join(volume.Format(l, owner.UID, owner.GID), l.Close())
}
