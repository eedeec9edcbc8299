package service

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/repair"
)

// RepairRequest names one node, or none for all.
type RepairRequest struct{ Node *format.NodeID }

// RepairResult is what the repair command prints.
type RepairResult struct {
	ReadBytes    int64           `json:"read_bytes"`
	WrittenBytes int64           `json:"written_bytes"`
	Helpers      []format.NodeID `json:"helpers"`
	Problems     []string        `json:"problems,omitempty"` // what is still wrong
}

// Repair rebuilds what is missing, now.
var Repair = Operation[RepairRequest, RepairResult]{name: "repair", partial: true, keyed: true, alerts: true, run: (*service).repair}

var errSalvaging = errors.New("the volume is mounted with --salvage, which changes nothing; unmount it first")

func (s *service) repair(ctx context.Context, req RepairRequest, report Report) (RepairResult, error) {
	defer s.relayRepair(report)()
	if s.salvaging {
		return RepairResult{}, errSalvaging
	}
	err := s.followConfig(ctx)
	if err != nil {
		return RepairResult{}, err
	}
	if req.Node != nil {
		if err := s.attach(ctx, *req.Node); err != nil {
			return RepairResult{}, err
		}
	}
	if err := s.leaseToMend(); err != nil {
		return RepairResult{}, err
	}
	// Dead segments go only after a commit of our own, which no mount has made.
	if s.unavailable == nil && s.fleet.Cramped() {
		if err := s.ledger.Shed(ctx); err != nil {
			s.log.Warn().Err(err).Msg("dead segments cannot be deleted to make room")
		}
	}
	var done repair.Result
	switch {
	case s.unavailable != nil && !s.locked() && (req.Node == nil || len(s.fleet.Schemes()) == 0):
		return RepairResult{}, s.unavailable
	case req.Node == nil:
		done, err = s.repairSafely(ctx, s.repairer.Repair)
	case !slices.Contains(s.fleet.Roster().Members(), *req.Node):
		return RepairResult{}, noSuchNode(*req.Node)
	default:
		done, err = s.repairSafely(ctx, func(ctx context.Context) (repair.Result, error) { return s.repairer.RepairNode(ctx, *req.Node) })
	}
	if err == nil && s.unavailable == nil {
		err = s.repairer.CheckRepairs(ctx)
	}
	return RepairResult{done.ReadBytes, done.WrittenBytes, listed(done.Helpers), s.problems(err, req.Node)}, ctx.Err()
}

var errStale = errors.New("another machine or process has written since the volume was opened here; mount it again, and mend it then")

// leaseToMend comes before a reader changes any node. One that is rebuilt from an old
// state would pass for whole, and lack the later commits.
func (s *service) leaseToMend() error {
	if !s.reader {
		return nil
	}
	current := func() error {
		if s.ledger.Outdated() {
			return errStale
		}
		return nil
	}
	if err := current(); err != nil { // so no writer is kept from starting in vain
		return err
	}
	return s.fleet.TakeLeases(current)
}

// followConfig takes up the new locations in a configuration that was edited
// while this process had the volume open, which is how a disk is replaced.
func (s *service) followConfig(ctx context.Context) error {
	old := s.config.Load()
	cfg, err := config.Load(old.Path)
	if err != nil || slices.Equal(cfg.Nodes, old.Nodes) {
		return err
	}
	errReshaping := errors.New("the nodes in the configuration have changed during a reshape; unmount, and repair then")
	if !s.reshaping.TryLock() {
		return errReshaping
	}
	defer s.reshaping.Unlock()
	if pending, err := loadPending(old); err != nil {
		return err
	} else if pending != nil {
		return errReshaping
	}
	if len(cfg.Nodes) != len(old.Nodes) {
		return wrongNodeCount(cfg, len(old.Nodes))
	}
	if s.mountPoint != "" {
		if err := cfg.CheckMountPoint(s.mountPoint); err != nil {
			return err
		}
	}
	if err := cfg.CheckNewNodes(old.Nodes); err != nil {
		return err
	}
	nodes, err := openNodes(cfg, cfg.Nodes, s.reader)
	if err != nil {
		return err
	}
	s.fleet.Relocate(ctx, nodes)
	moved := *old
	moved.Nodes = cfg.Nodes
	s.config.Store(&moved)
	return nil
}

// relayRepair reports the repairer's progress until the returned function is called.
func (s *service) relayRepair(report Report) (stop func()) {
	return background(func(ctx context.Context) {
		for clock.Sleep(ctx, 100*time.Millisecond) {
			repairing, scrubbing, _ := s.repairer.State()
			switch {
			case repairing.Total > 0:
				report(control.Progress{Task: "repairing", Done: repairing.Done, Total: repairing.Total})
			case scrubbing.Total > 0:
				report(control.Progress{Task: "scrubbing", Done: scrubbing.Done, Total: scrubbing.Total})
			}
		}
	})
}

// problems lists an error and the nodes that are not well, or only one of them.
func (s *service) problems(err error, only *format.NodeID) (list []string) {
	if err != nil {
		list = append(list, err.Error())
	}
	for _, n := range s.fleet.Report().Nodes {
		if n.State != fleet.OK && (only == nil || n.ID == *only && err == nil) {
			list = append(list, fmt.Sprintf("node %d is %s: %s", n.ID, n.State, n.Reason))
		}
	}
	return list
}

// listed makes an empty list print as [] and not as null.
func listed[T any](list []T) []T { return append([]T{}, list...) }

// replaceMetadata replaces the metadata that a scrub or a repair could not read.
// A command on an unmounted volume has no background work to do that.
func (s *service) replaceMetadata(ctx context.Context) (replaced bool, err error) {
	if s.ledger == nil {
		return false, nil
	}
	if err := ctx.Err(); err != nil {
		return false, err
	}
	if replaced, err = s.ledger.Safeguard(ctx); err != nil {
		err = fmt.Errorf("writing the metadata anew: %w", err)
	}
	return replaced, err
}

// repairSafely runs a repair, and replaces the metadata that it could not read.
// That may be all that it failed on, so it then runs again.
func (s *service) repairSafely(ctx context.Context, run func(context.Context) (repair.Result, error)) (repair.Result, error) {
	first, failure := run(ctx)
	replaced, err := s.replaceMetadata(ctx)
	if !replaced {
		return first, errors.Join(failure, err)
	}
	second, failure := run(ctx)
	return repair.Result{
		ReadBytes: first.ReadBytes + second.ReadBytes, WrittenBytes: first.WrittenBytes + second.WrittenBytes,
		Helpers: slices.Compact(slices.Sorted(slices.Values(append(first.Helpers, second.Helpers...)))),
	}, errors.Join(failure, err, s.fleet.StoreStamps())
}

// CompactResult is what the compact command prints.
type CompactResult struct {
	FreedBytes  int64 `json:"freed_bytes"`  // on all nodes together
	StoredBytes int64 `json:"stored_bytes"` // likewise
	KeptBytes   int64 `json:"kept_bytes"`   // dead, and kept until every node is whole
}

// Compact frees dead space now.
var Compact = Operation[None, CompactResult]{name: "compact", alerts: true, run: (*service).compact}

func (s *service) compact(ctx context.Context, _ None, report Report) (CompactResult, error) {
	stored := func() (bytes int64) {
		for _, n := range s.fleet.Report().Nodes {
			bytes += n.Stored
		}
		return bytes
	}
	before := stored()
	if err := s.reap(); err != nil {
		return CompactResult{}, err
	}
	if err := s.ledger.Compact(ctx, copying("compacting", report)); err != nil {
		return CompactResult{}, err
	}
	_, kept, err := s.fleet.Sweep(false)
	after := stored()
	return CompactResult{max(before-after, 0), after, kept}, err
}

func copying(task string, report Report) ledger.Progress {
	return func(done, total int64) { report(control.Progress{Task: task, Done: done, Total: total}) }
}
