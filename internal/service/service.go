// Package service puts the parts together: it opens the volume that a
// configuration names, and runs the commands' work on it, in this process or in
// the one that has it open.
package service

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/volume"
	"github.com/lrcfs/lrcfs/repair"
	"github.com/lrcfs/lrcfs/stripe"
)

// A service is a volume as far as it could be opened.
type service struct {
	config     atomic.Pointer[config.Config]
	log        zerolog.Logger
	entropy    *os.File
	fleet      *fleet.Fleet
	repairer   *repair.Repairer
	mountPoint string
	salvaging  bool

	makeWay func() // asks a holder that stays to let go of the volume

	// unavailable says why the rest are nil. It is stripe.ErrLocked if only the
	// passphrase is wanting.
	unavailable error
	store       *stripe.Store
	ledger      *ledger.Ledger
	volume      *volume.Volume // only while mounted

	reshaping sync.Mutex
	migrated  uint64 // guarded by reshaping: the generation that all has been copied to

	metricsAddress string       // empty if none are wanted
	scrapes        net.Listener // nil until that address is ours
	stopDaemons    func()
}

type openOptions struct {
	ledger         ledger.Options
	passphrase     []byte
	acceptRollback bool
	salvage        bool
	identitiesOnly bool
}

// open fails only if there is nothing to report on. Otherwise any trouble is
// left in s.unavailable.
func open(cfg *config.Config, log zerolog.Logger, o openOptions) (_ *service, err error) {
	s := &service{log: log, salvaging: o.salvage, stopDaemons: func() {}, makeWay: func() {}}
	s.config.Store(cfg)
	pending, err := loadPending(cfg)
	if err != nil {
		return nil, err
	}
	if s.fleet, err = newFleet(cfg, pending, log); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close())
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
	store, err := stripe.Open(s.fleet, storeOptions)
	if errors.Is(err, membership.ErrInUse) || errors.Is(err, stripe.ErrPassphrase) {
		return nil, err
	}
	repairOptions := repair.Options{
		Log: log, Rate: cfg.RepairRate, ScrubEvery: cfg.ScrubEvery, Bookmark: filepath.Join(cfg.Index, "scrub"),
	}
	if err == nil {
		if err := s.checkConfig(pending); err != nil {
			return nil, err
		}
		if store.Locked() {
			s.fleet.GuessAll()
			s.unavailable, s.repairer = stripe.ErrLocked, repair.New(s.fleet, store, repairOptions)
			return s, nil
		}
		if len(o.passphrase) > 0 && !s.hasPassphrase() {
			log.Warn().Msg("the volume has no passphrase, so the one given is not used; lrcfs passphrase sets one")
		}
		salvage := new(volume.Salvage)
		o.ledger.Log, o.ledger.Tree = log, salvage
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
	if err == nil {
		s.store, repairOptions.Index = store, s.ledger
	}
	s.repairer = repair.New(s.fleet, s.store, repairOptions)
	if cfg.Metrics != "" && s.unavailable == nil && !o.ledger.Manual && !o.salvage { // the daemons will run
		s.listenForScrapes(cfg.Metrics)
	}
	return s, nil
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

// startDaemons runs until close the work that needs no asking.
func (s *service) startDaemons() {
	if s.locked() {
		s.stopDaemons = background(s.repairer.Run)
		return
	}
	s.stopDaemons = background(s.repairer.Run, s.keepReshaping, s.export)
}

// background runs jobs until stop, which waits for them.
func background(jobs ...func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	for _, job := range jobs {
		wg.Go(func() { job(ctx) })
	}
	return func() {
		cancel()
		wg.Wait()
	}
}

// withVolume runs fn on the files, opening them for the call if they are not mounted.
func (s *service) withVolume(fn func(*volume.Volume) error) error {
	if s.volume != nil {
		return fn(s.volume)
	}
	v, err := volume.Open(s.ledger, s.log)
	if err != nil {
		return err
	}
	defer v.Close()
	return fn(v)
}

// close makes everything durable.
func (s *service) close() (err error) {
	s.stopDaemons()
	if s.scrapes != nil {
		_ = s.scrapes.Close() // in case export never ran
	}
	if s.volume != nil {
		s.volume.Close()
	}
	if s.ledger != nil {
		if err = s.ledger.Close(); err != nil {
			err = fmt.Errorf("the last changes could not be stored: %w", err)
		}
	}
	if s.entropy != nil {
		_ = s.entropy.Close() // it was only read
	}
	return errors.Join(err, s.fleet.Close())
}
