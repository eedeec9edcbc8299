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
	"sync"
	"sync/atomic"

	"github.com/rs/zerolog"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/fleet"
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
	reader     bool // it holds no lease, so another host may be writing

	makeWay func() // asks a holder that stays to let go of the volume

	// unavailable says why the rest are nil. It is stripe.ErrLocked if only the
	// passphrase is wanting.
	unavailable error
	store       *stripe.Store
	ledger      *ledger.Ledger
	volume      *volume.Volume // only while mounted

	reshaping sync.Mutex
	migrated  uint64 // guarded by reshaping: the generation that all has been copied to

	detaching       sync.Mutex // guards the record of detached nodes
	snapshotOutcome atomic.Pointer[error]

	metricsAddress string       // empty if none are wanted
	scrapes        net.Listener // nil until that address is ours
	stopDaemons    func()
}

// startDaemons runs until close the work that needs no asking, and any further jobs.
func (s *service) startDaemons(jobs ...func(context.Context)) {
	switch {
	case s.reader:
		jobs = append(jobs, s.fleet.Watch, s.export)
	case s.locked():
		jobs = append(jobs, s.repairer.Run)
	default:
		jobs = append(jobs, s.repairer.Run, s.keepReshaping, s.export)
	}
	s.stopDaemons = background(append(jobs, s.newAlerts(daemonGrace))...)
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
