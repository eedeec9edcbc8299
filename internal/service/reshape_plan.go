package service

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/dustin/go-humanize"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// ReshapePlan says what a reshape will change.
type ReshapePlan struct {
	From      string   `json:"from"`
	To        string   `json:"to"`
	Joining   []string `json:"joining"`
	Leaving   []string `json:"leaving"`
	CopyBytes int64    `json:"copy_bytes"`
	RoomBytes int64    `json:"room_bytes"`
	Resumed   bool     `json:"resumed"`
	Warnings  []string `json:"warnings,omitempty"`
}

// PlanReshape checks a reshape, and changes nothing.
var PlanReshape = Operation[ReshapeRequest, ReshapePlan]{name: "reshape-plan",
	run: func(s *service, _ context.Context, req ReshapeRequest, _ Report) (ReshapePlan, error) {
		_, plan, err := s.planReshape(req)
		return plan, err
	}}

func (s *service) planReshape(req ReshapeRequest) (*config.Config, ReshapePlan, error) {
	cfg, from := s.config.Load(), s.fleet.Schemes()[0].Layout
	next, err := s.nextConfig(req, from)
	if err != nil {
		return nil, ReshapePlan{}, err
	}
	nodes, err := openNodes(next, next.Nodes)
	if err != nil {
		return nil, ReshapePlan{}, err
	}
	s.fleet.Include(nodes)
	plan := ReshapePlan{
		From: from.String(), To: next.Code.String(), CopyBytes: s.ledger.Stored(), Resumed: s.reached(next),
		Joining: except(next.Nodes, cfg.Nodes), Leaving: except(cfg.Nodes, next.Nodes), Warnings: warnings(*next.Code, nil),
	}
	if len(s.fleet.Schemes()) > 1 && !plan.Resumed {
		return nil, plan, errors.New("another reshape or refresh has not ended; run that one again first")
	}
	if err := errors.Join(s.fleet.Writable(), s.fleet.Admissible(next.Nodes)); err != nil {
		return nil, plan, err
	}
	code, err := lrc.New(*next.Code)
	if err != nil {
		return nil, plan, err
	}
	scheme := format.Scheme{Generation: format.NewGeneration(0, code, nil), Code: code}
	now, later := s.fleet.SpaceAt(next.Nodes, scheme.Geometry(format.KindData))
	// The old copy goes as the new one comes, so there must be room for all in
	// the end, and for a few segments at the start.
	if plan.RoomBytes = later.Free - later.Total/8; !plan.Resumed && (plan.RoomBytes < plan.CopyBytes || now.Free < min(plan.CopyBytes, 2*s.store.SegmentSize())) {
		return nil, plan, fmt.Errorf("the volume holds %s, and the new shape has room for %s, %s of it now; delete files, compact, or use larger nodes: %w",
			bytesText(plan.CopyBytes), bytesText(plan.RoomBytes), bytesText(now.Free), syscall.ENOSPC)
	}
	return next, plan, nil
}

func bytesText(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// nextConfig returns what the configuration will be once the reshape has ended.
func (s *service) nextConfig(req ReshapeRequest, from lrc.Layout) (*config.Config, error) {
	next, err := config.Load(string(req.Path))
	if err != nil {
		return nil, err
	}
	problem := func(text, remedy string) error {
		return &config.Error{File: next.Path, Key: "code", Problem: text, Remedy: remedy}
	}
	if next.Code == nil {
		layout, request := from, lrc.DefaultRequest(len(next.Nodes))
		request.ExposedNodes, request.ExposedRepairs, request.Watched = from.ExposedNodes, from.ExposedRepairs, from.Watched
		if len(next.Nodes) != from.Nodes {
			if layout, err = lrc.Choose(len(next.Nodes), request); err != nil {
				return nil, problem(err.Error(), "give a layout; lrcfs plan lists them")
			}
		}
		next.Code = &layout
	}
	if weaker(*next.Code, from) && !req.Weaken && !s.reached(next) {
		return nil, problem("it hides the files from a weaker eavesdropper than the volume does now", "pass --weaken if you mean that")
	}
	cfg := s.config.Load()
	next.Index = cfg.Index // it is in use, and it names the control socket
	if s.mountPoint != "" {
		if err := next.CheckMountPoint(s.mountPoint); err != nil {
			return nil, err
		}
	}
	// Together they must be sound too: no new node inside an old one.
	if _, err := config.New(cfg.Path, append(except(cfg.Nodes, next.Nodes), next.Nodes...)); err != nil {
		return nil, err
	}
	return next, nil
}

func weaker(to, from lrc.Layout) bool {
	return to.ExposedNodes < from.ExposedNodes || to.ExposedRepairs < from.ExposedRepairs ||
		from.ExposedRepairs > 0 && from.Watched == lrc.WatchAny && to.Watched != lrc.WatchAny
}

func except(list, others []string) []string {
	return slices.DeleteFunc(listed(list), func(s string) bool { return slices.Contains(others, s) })
}
