package service

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/volume"
	"github.com/lrcfs/lrcfs/repair"
	"github.com/lrcfs/lrcfs/stripe"
)

type openOptions struct {
	ledger         ledger.Options
	passphrase     []byte
	acceptRollback bool
	salvage        bool
	identitiesOnly bool
	looksOnly      bool // nothing is to be written, although the ledger is not read-only
	// listFor, unless zero, is how long to wait for the listings of a large volume
	// before opening it without them.
	listFor time.Duration
}

// aMoment is enough to list a volume of middling size.
const aMoment = 200 * time.Millisecond

// open fails only if there is nothing to report on. Otherwise any trouble is
// left in s.unavailable.
func open(ctx context.Context, cfg *config.Config, log zerolog.Logger, o openOptions) (*service, error) {
	for tries := 1; ; tries++ {
		s, err := openOnce(ctx, cfg, log, o)
		if err != nil || !s.reader {
			return s, err
		}
		if tries == readerTries && errors.Is(s.unavailable, fleet.ErrFenced) {
			s.unavailable = errors.New("a writer on another machine keeps deleting what is being read; try again later")
		}
		if tries == readerTries || !s.lostRace(o) {
			return s, nil
		}
		if err := s.close(); err != nil {
			return nil, err
		}
	}
}

// readerTries is how often a reader starts over beside a writer that keeps getting ahead.
const readerTries = 5

// lostRace reports whether a writer has changed what a reader was opening. What it
// has deleted would pass for damage in a report.
func (s *service) lostRace(o openOptions) bool {
	incomplete := func(n fleet.NodeReport) bool { return n.Present && n.Backlog > 0 }
	return s.fleet.Fenced() != nil ||
		o.looksOnly && s.ledger != nil && slices.ContainsFunc(s.fleet.Report().Nodes, incomplete) && s.ledger.Outdated()
}

func openOnce(ctx context.Context, cfg *config.Config, log zerolog.Logger, o openOptions) (opened *service, err error) {
	s := &service{log: log, salvaging: o.salvage, stopDaemons: func() {}, makeWay: func() {}}
	s.reader = cfg.HasRemote() && (o.ledger.ReadOnly || o.looksOnly || o.identitiesOnly)
	s.config.Store(cfg)
	pending, err := loadPending(cfg)
	if err != nil {
		return nil, err
	}
	fleetOptions := fleet.Options{Log: log, Reader: s.reader, Detached: loadDetached(cfg).locations()}
	if s.fleet, err = newFleet(cfg, pending, fleetOptions); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			opened, err = nil, errors.Join(err, s.close())
		}
	}()
	s.fleet.HonourHolds(s.held)
	if o.identitiesOnly {
		_, s.unavailable = s.fleet.Elect()
		return s, nil
	}
	storeOptions := stripe.Options{Log: log, Passphrase: o.passphrase, AcceptRollback: o.acceptRollback || o.salvage}
	if !o.ledger.ReadOnly {
		if storeOptions.Entropy, err = s.openEntropy(); err != nil {
			return nil, err
		}
	}
	if o.listFor > 0 {
		s.awaitListings(ctx, o.listFor)
	}
	// Only a volume that is well opens without its listings. With them the verdict may differ.
	if o.listFor > 0 && !s.fleet.Listed() {
		hasty := o
		hasty.ledger.RollBack = nil
		if err := s.openVolume(pending, storeOptions, hasty); err != nil || s.unavailable == nil {
			return s, err
		}
	}
	if !s.fleet.Listed() {
		log.Info().Msg("listing the nodes")
	}
	s.fleet.AwaitListings(ctx)
	if err := ctx.Err(); err != nil && !s.fleet.Listed() {
		return s, err
	}
	return s, s.openVolume(pending, storeOptions, o)
}

func (s *service) awaitListings(ctx context.Context, patience time.Duration) {
	ctx, cancel := clock.WithTimeout(ctx, patience)
	defer cancel()
	s.fleet.AwaitListings(ctx)
}

// openVolume goes as far as it can, and says in s.unavailable why not further.
func (s *service) openVolume(pending *config.Config, storeOptions stripe.Options, o openOptions) error {
	cfg, log := s.config.Load(), s.log
	store, err := stripe.Open(s.fleet, storeOptions)
	if errors.Is(err, membership.ErrInUse) || errors.Is(err, stripe.ErrPassphrase) {
		return err
	}
	repairOptions := repair.Options{
		Log: log, Rate: cfg.RepairRate, ScrubEvery: cfg.ScrubEvery, Bookmark: filepath.Join(cfg.Index, "scrub"),
	}
	if err == nil {
		if err := s.checkConfig(pending); err != nil {
			return err
		}
		if store.Locked() {
			if s.fleet.Listed() { // or it is opened again
				s.fleet.GuessAll()
			}
			s.unavailable, s.repairer = stripe.ErrLocked, repair.New(s.fleet, store, repairOptions)
			return nil
		}
		if len(o.passphrase) > 0 && !s.hasPassphrase() {
			log.Warn().Msg("the volume has no passphrase, so the one given is not used; lrcfs passphrase sets one")
		}
		salvage := new(volume.Salvage)
		o.ledger.Log, o.ledger.Tree, o.ledger.Rate, o.ledger.CommitEvery = log, salvage, cfg.RepairRate, cfg.CommitEvery
		o.ledger.CommitWhenQuiet = cfg.CommitEvery == 0
		if !o.salvage {
			o.ledger.IndexDir = cfg.Index
		}
		s.ledger, err = ledger.Open(s.fleet, store, o.ledger)
		if err == nil && salvage.Report != "" {
			// The report stays in the volume, since a log must hold no file names.
			log.Warn().Int("findings", len(salvage.Findings)).Msgf("%s in the volume names the files that were harmed", salvage.Report)
		}
	}
	s.unavailable = err
	if err == nil && s.reader {
		s.fleet.Probe(context.Background()) // the commit may be newer than some nodes' listings
	}
	if err == nil {
		s.store, repairOptions.Index = store, s.ledger
	}
	s.repairer = repair.New(s.fleet, s.store, repairOptions)
	if cfg.Metrics != "" && s.unavailable == nil && !o.ledger.Manual && !o.salvage { // the daemons will run
		s.listenForScrapes(cfg.Metrics)
	}
	return nil
}

// checkConfig refuses a configuration that describes some other shape.
func (s *service) checkConfig(pending *config.Config) error {
	cfg := s.config.Load()
	for _, scheme := range s.fleet.Schemes() {
		if describes(cfg, scheme) || pending != nil && describes(pending, scheme) {
			return nil
		}
	}
	newest := s.fleet.Newest()
	layout := newest.Layout
	if len(cfg.Nodes) != layout.Nodes {
		return wrongNodeCount(cfg, layout.Nodes)
	}
	if !sameRotation(cfg, newest) {
		return cfg.Fault("rotate", fmt.Sprintf("the volume was made with %t", newest.Has(format.Rotation)), reshapeInstead)
	}
	return cfg.Fault("code", fmt.Sprintf("it differs from the volume's (%s)", layout), reshapeInstead)
}

const reshapeInstead = "put it back; to change the volume, write a second file and run lrcfs reshape"

func wrongNodeCount(cfg *config.Config, want int) error {
	return cfg.Fault("nodes", fmt.Sprintf("it lists %d nodes, and the volume has %d", len(cfg.Nodes), want), reshapeInstead)
}

func describes(cfg *config.Config, scheme *format.Scheme) bool {
	return len(cfg.Nodes) == scheme.Layout.Nodes && (cfg.Code == nil || *cfg.Code == scheme.Layout) && sameRotation(cfg, scheme)
}

// sameRotation is true in format 1, where the key only says what an upgrade will do.
func sameRotation(cfg *config.Config, scheme *format.Scheme) bool {
	return cfg.Rotate == nil || scheme.Format() == 1 || *cfg.Rotate == scheme.Has(format.Rotation)
}
