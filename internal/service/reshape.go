package service

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// pendingPath holds the new configuration from before a reshape begins until it
// ends, so that a mount in between finds the nodes of both.
func pendingPath(cfg *config.Config) string { return cfg.Path + ".reshape" }

func loadPending(cfg *config.Config) (*config.Config, error) {
	if _, err := os.Lstat(pendingPath(cfg)); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return config.Load(pendingPath(cfg))
}

// ReshapeRequest names the new configuration.
type ReshapeRequest struct {
	Path   []byte // absolute
	Weaken bool   // a layout that hides less is meant
}

// Reshape moves the volume to other nodes or another layout, or goes on doing
// so. It returns warnings.
var Reshape = Operation[ReshapeRequest, []string]{name: "reshape", run: (*service).reshape}

// Refresh rewrites everything with new randomness and new keys.
var Refresh = Operation[None, None]{name: "refresh", run: (*service).refresh}

// reached reports whether the newest generation is what a configuration describes.
func (s *service) reached(cfg *config.Config) bool {
	nodes := s.fleet.Report().Nodes
	for i := range min(len(cfg.Nodes), len(nodes)) {
		if !slices.Contains(cfg.Nodes, nodes[i].Location) {
			return false
		}
	}
	return describes(cfg, s.fleet.Newest())
}

func (s *service) reshape(ctx context.Context, req ReshapeRequest, report Report) ([]string, error) {
	s.reshaping.Lock()
	defer s.reshaping.Unlock()
	next, plan, err := s.planReshape(req)
	if err != nil {
		return nil, err
	}
	next.Path = pendingPath(s.config.Load())
	write := next.Replace
	if _, err := os.Lstat(next.Path); err != nil {
		write = next.Create
	}
	if err := errors.Join(write(), s.freeOrphans()); err != nil {
		return nil, err
	}
	if !plan.Resumed {
		ids, err := s.fleet.Enlist(next.Nodes)
		if err == nil {
			err = s.store.Begin(*next.Code, ids)
		}
		if err != nil {
			return nil, err
		}
	}
	return s.finishReshape(ctx, report)
}

func (s *service) refresh(ctx context.Context, _ None, report Report) (None, error) {
	s.reshaping.Lock()
	defer s.reshaping.Unlock()
	if err := errors.Join(s.fleet.Writable(), s.freeOrphans()); err != nil {
		return None{}, err
	}
	if schemes := s.fleet.Schemes(); len(schemes) == 1 {
		if s.ledger.ReadOnly() {
			return None{}, fmt.Errorf("the volume is mounted read-only: %w", syscall.EROFS)
		}
		if err := s.store.Begin(schemes[0].Layout, schemes[0].Members); err != nil {
			return None{}, err
		}
	}
	_, err := s.finishReshape(ctx, report)
	return None{}, err
}

// finishReshape takes a reshape or a refresh from wherever it stands to its
// end. The caller holds s.reshaping.
func (s *service) finishReshape(ctx context.Context, report Report) (warnings []string, err error) {
	for _, n := range s.fleet.Report().Nodes {
		if n.Leaving && !n.Present {
			warnings = append(warnings, fmt.Sprintf("node %d at %q is %s, and was not emptied; erase it yourself", n.ID, n.Location, n.State))
		}
	}
	if len(s.fleet.Schemes()) > 1 {
		if err := s.moveAll(ctx, report); err != nil {
			return nil, fmt.Errorf("not finished; nothing is lost, and the same command goes on from here: %w", err)
		}
	}
	if err := s.updateConfig(); err != nil {
		return nil, err
	}
	if _, kept, err := s.fleet.Sweep(false); err != nil || kept > 0 {
		return nil, errors.Join(fmt.Errorf("%s of old segments remain until every node is whole; see lrcfs status", bytesText(kept)), err)
	}
	return warnings, nil
}

func (s *service) moveAll(ctx context.Context, report Report) error {
	epoch := s.fleet.Newest().Epoch
	if s.migrated != epoch {
		if err := s.ledger.Migrate(ctx, copying("copying", report)); err != nil {
			return err
		}
	}
	if !slices.ContainsFunc(s.fleet.Segments(), func(seg fleet.Segment) bool { return seg.ID.Epoch < epoch && seg.ID.Kind != format.KindKeys }) {
		s.migrated = epoch
	}
	stop := s.relayRepair(report)
	_, _ = s.repairer.Repair(ctx) // Retire says what is still wanting
	stop()
	return s.store.Retire()
}

// updateConfig empties the nodes that left, and puts the pending configuration
// in force, if the volume has come to match it.
func (s *service) updateConfig() error {
	cfg := s.config.Load()
	next, err := loadPending(cfg)
	if err != nil || next == nil || !s.reached(next) {
		return err
	}
	if err := s.fleet.Dismiss(); err != nil {
		return err
	}
	next.Path, next.Index = cfg.Path, cfg.Index
	if err := next.Replace(); err != nil {
		return fmt.Errorf("the volume has its new shape, but the configuration could not be updated: %w", err)
	}
	s.config.Store(next)
	return os.Remove(pendingPath(cfg))
}

// keepReshaping takes up a reshape or a refresh that was cut short.
func (s *service) keepReshaping(ctx context.Context) {
	for wait := time.Second; ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		wait = 5 * time.Second
		if !s.reshaping.TryLock() {
			continue
		}
		next, _ := loadPending(s.config.Load()) // a fault in it would have stopped the mount
		if (len(s.fleet.Schemes()) > 1 || next != nil && s.reached(next)) && !s.ledger.ReadOnly() {
			if _, err := s.finishReshape(ctx, func(control.Progress) {}); err == nil {
				s.log.Info().Msg("finished a reshape or refresh that had been cut short")
			} else if wait = time.Minute; ctx.Err() == nil {
				s.log.Warn().Err(err).Msg("a reshape or refresh cannot end yet")
			}
		}
		s.reshaping.Unlock()
	}
}
