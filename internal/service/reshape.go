package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/limits"
	"github.com/lrcfs/lrcfs/internal/volume"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

// A reshape, a refresh and an upgrade are the same steps, any of which may be repeated:
// begin a generation, copy everything into it, retire the one before, empty the
// nodes that left, update the configuration, and delete the old segments.
// A generation neither begins nor ends during a hold, since nodes copied before
// and after would not open together.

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

// ReshapeResult tells of a reshape or a refresh that has ended.
type ReshapeResult struct {
	Leftovers []string // nodes that left, and may still hold shares
}

// Reshape moves the volume to other nodes or another layout, or goes on doing so.
var Reshape = Operation[ReshapeRequest, ReshapeResult]{name: "reshape", alerts: true, run: (*service).reshape}

func (s *service) reshape(ctx context.Context, req ReshapeRequest, report Report) (ReshapeResult, error) {
	if err := s.awaitTurn(ctx, report); err != nil {
		return ReshapeResult{}, err
	}
	defer s.reshaping.Unlock()
	next, plan, err := s.planReshape(req)
	if err != nil || plan.Unchanged {
		return ReshapeResult{}, err
	}
	if err := s.fleet.UnlessHeld(func() error { return s.beginReshape(ctx, next, plan.Resumed) }); err != nil {
		return ReshapeResult{}, err
	}
	return s.finishReshape(ctx, report)
}

func (s *service) beginReshape(ctx context.Context, next *config.Config, resumed bool) error {
	now := s.config.Load()
	both := len(now.Nodes) + len(except(next.Nodes, now.Nodes)) // the nodes of both shapes are open together
	if err := limits.Read().Check(volumeNeeds(now, both)); err != nil {
		return err
	}
	next.Path, next.OnEvent = pendingPath(now), nil // the command may hold a secret, and this file is not private
	if err := next.Replace(); err != nil {
		return err
	}
	nodes, err := openNodes(next, next.Nodes, false)
	if err != nil {
		return err
	}
	s.fleet.Include(nodes)
	if resumed {
		return nil
	}
	ids, err := s.fleet.Enlist(next.Nodes)
	if err == nil {
		err = s.begin(ctx, *next.Code, ids, s.featuresFor(next))
	}
	if err != nil && !s.underWay() {
		err = errors.Join(err, s.fleet.Dismiss(), os.Remove(next.Path))
	}
	return err
}

func (s *service) checkWritable() error {
	if err := cmp.Or(s.fleet.Writable(), s.ledger.Forked()); err != nil || !s.ledger.ReadOnly() {
		return err
	}
	return fmt.Errorf("the volume is mounted read-only: %w", syscall.EROFS)
}

// awaitTurn takes s.reshaping, and meanwhile reports how its holder is doing.
func (s *service) awaitTurn(ctx context.Context, report Report) error {
	for !s.reshaping.TryLock() {
		p := control.Progress{Task: "waiting for the copy under way"}
		for _, scheme := range s.fleet.Schemes() {
			p.Done = s.fleet.Needed(scheme) // the newest is last
			p.Total += p.Done
		}
		report(p)
		if !clock.Sleep(ctx, 100*time.Millisecond) {
			return ctx.Err()
		}
	}
	return nil
}

func (s *service) begin(ctx context.Context, layout lrc.Layout, members []format.NodeID, features format.Features) error {
	if err := s.reap(); err != nil {
		return err
	}
	if err := s.ledger.Shed(ctx); err != nil {
		return err
	}
	return s.store.BeginWith(layout, members, features)
}

// reap frees removed files now, those that were open at a crash included.
func (s *service) reap() error {
	return s.withVolume(func(v *volume.Volume) error {
		v.Reap()
		return nil
	})
}

func (s *service) underWay() bool { return len(s.fleet.Schemes()) > 1 }

// unfinished reports whether a reshape or a refresh has begun and not ended.
func (s *service) unfinished() bool {
	next, _ := loadPending(s.config.Load()) // a fault in it would have stopped the mount
	return s.underWay() || next != nil && s.reached(next)
}

// locations returns those of the newest generation's nodes, in its order. One
// is empty if no configuration has an entry for that node.
func (s *service) locations() (list []string) {
	for _, n := range s.fleet.Report().Nodes {
		if !n.Leaving {
			list = append(list, n.Location)
		}
	}
	return list
}

// reached reports whether a configuration describes the newest generation. The
// order counts, since it decides the groups.
func (s *service) reached(cfg *config.Config) bool {
	return describes(cfg, s.fleet.Newest()) && slices.EqualFunc(s.locations(), cfg.Nodes, func(known, given string) bool {
		return known == given || known == ""
	})
}

// finishReshape takes a reshape or a refresh from wherever it stands to its
// end. The caller holds s.reshaping.
func (s *service) finishReshape(ctx context.Context, report Report) (result ReshapeResult, err error) {
	if err := s.moveAll(ctx, report); err != nil {
		return result, fmt.Errorf(notFinished, err)
	}
	err = s.fleet.UnlessHeld(func() (err error) {
		result, err = s.endReshape()
		return err
	})
	if errors.Is(err, fleet.ErrHeld) {
		err = fmt.Errorf(notFinished, err)
	}
	return result, err
}

const notFinished = "not finished, so the old segments remain; the same command or a mount goes on from here: %w"

// endReshape drops the older generation, once everything has been copied.
func (s *service) endReshape() (result ReshapeResult, err error) {
	err = s.store.Retire()
	if errors.Is(err, stripe.ErrUnmoved) {
		err = fmt.Errorf("%w; bring back the absent nodes, or remove the files and snapshots that lrcfs scrub names", err)
	}
	if err != nil {
		return result, fmt.Errorf(notFinished, err)
	}
	// A disk that is away or failing is often why a node leaves, so it holds nothing up.
	for _, location := range s.fleet.Unreached() {
		result.Leftovers = append(result.Leftovers, fmt.Sprintf("no node was found at %q to be emptied; if its disk is away, erase that yourself", location))
	}
	if err := s.fleet.Dismiss(); err != nil {
		result.Leftovers = append(result.Leftovers, err.Error()+"; erase what is left yourself")
	}
	if err := s.updateConfig(); err != nil {
		return result, fmt.Errorf("the volume has its new shape, but the configuration could not be updated: %w", err)
	}
	return result, s.fleet.Purge()
}

func (s *service) moveAll(ctx context.Context, report Report) error {
	epoch := s.fleet.Newest().Epoch
	if s.migrated != epoch {
		if err := s.reap(); err != nil {
			return err
		}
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
	return ctx.Err()
}

// updateConfig makes the configuration describe the volume as it now is, even
// if the pending file has been lost.
func (s *service) updateConfig() error {
	cfg := s.config.Load()
	pending, _ := loadPending(cfg) // a fault in it would have stopped the mount
	if pending != nil && s.reached(pending) || !describes(cfg, s.fleet.Newest()) || len(except(cfg.Nodes, s.locations())) > 0 {
		next, err := config.Load(cfg.Path) // it may have been edited since it was read
		if err != nil {
			next = new(*cfg)
		}
		next.Nodes, next.Code = s.locations(), new(s.fleet.Newest().Layout)
		if pending != nil && s.reached(pending) {
			next.Rotate = pending.Rotate
		}
		if !sameRotation(next, s.fleet.Newest()) {
			next.Rotate = new(!*next.Rotate)
		}
		if err := next.Replace(); err != nil {
			return err
		}
		running := *cfg
		running.Nodes, running.Code, running.Rotate = next.Nodes, next.Code, next.Rotate
		s.config.Store(&running)
	}
	if err := s.forgetDetached(func(_ format.NodeID, location string) bool { return !slices.Contains(s.locations(), location) }); err != nil {
		return err
	}
	if err := os.Remove(pendingPath(cfg)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// keepReshaping takes up a reshape or a refresh that was cut short. After a
// failure it waits a minute, or until a node is back.
func (s *service) keepReshaping(ctx context.Context) {
	var retry time.Time
	for had := 0; clock.Sleep(ctx, time.Second); {
		present := s.fleet.Connections(s.fleet.Newest()).Alive().Len()
		due := present > had || time.Now().After(retry)
		had = present
		if !due || !s.reshaping.TryLock() {
			continue
		}
		resumable := s.unfinished() && !s.ledger.ReadOnly() && !s.fleet.Held()
		if resumable && !s.resumeReshape(ctx) {
			retry = time.Now().Add(time.Minute)
		}
		s.reshaping.Unlock()
	}
}

func (s *service) resumeReshape(ctx context.Context) (ended bool) {
	result, err := s.finishReshape(ctx, func(control.Progress) {})
	for _, leftover := range result.Leftovers {
		s.log.Warn().Msg(leftover)
	}
	if err == nil {
		s.log.Info().Msg("finished a reshape or refresh that had been cut short")
	} else if ctx.Err() == nil {
		s.log.Warn().Err(err).Msg("a reshape or refresh cannot end yet")
	}
	return err == nil
}
