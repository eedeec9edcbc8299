package service

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lrcfs/lrcfs/internal/config"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// ReshapePlan says what a reshape will change.
type ReshapePlan struct {
	Config    string   `json:"config"` // the file that will be updated
	From      string   `json:"from"`
	To        string   `json:"to"`
	Joining   []string `json:"joining"`
	Leaving   []string `json:"leaving"`
	CopyBytes int64    `json:"copy_bytes"`
	RoomBytes int64    `json:"room_bytes"`
	Resumed   bool     `json:"resumed"`   // it had begun before
	Unchanged bool     `json:"unchanged"` // the volume has that shape already
	Warnings  []string `json:"warnings,omitempty"`
}

// PlanReshape checks a reshape, and changes nothing.
var PlanReshape = Operation[ReshapeRequest, ReshapePlan]{name: "reshape-plan",
	run: func(s *service, ctx context.Context, req ReshapeRequest, _ Report) (ReshapePlan, error) {
		// Looking at a node locks it for a moment, which would trip a reshape that is
		// just beginning.
		for !s.underWay() && ctx.Err() == nil {
			if s.reshaping.TryLock() {
				defer s.reshaping.Unlock()
				break
			}
			time.Sleep(10 * time.Millisecond)
		}
		if err := ctx.Err(); err != nil {
			return ReshapePlan{}, err
		}
		_, plan, err := s.planReshape(req)
		return plan, err
	}}

// planReshape returns what the configuration will be once the reshape has ended.
func (s *service) planReshape(req ReshapeRequest) (*config.Config, ReshapePlan, error) {
	cfg, from := s.config.Load(), s.fleet.Schemes()[0]
	next, notes, err := s.nextConfig(req, from.Layout)
	if err != nil {
		return nil, ReshapePlan{}, err
	}
	plan := ReshapePlan{
		Config: cfg.Path, From: from.Layout.String(), To: next.Code.String(), Warnings: notes,
		Joining: except(next.Nodes, cfg.Nodes), Leaving: except(cfg.Nodes, next.Nodes),
	}
	switch unfinished, reached := s.unfinished(), s.reached(next); {
	case unfinished && !reached:
		return nil, plan, errors.New("another reshape or refresh has not ended; run that one again first")
	case unfinished:
		plan.Resumed = true
	case reached:
		plan.Unchanged = true
		return next, plan, nil
	}
	if err := s.checkWritable(); err != nil {
		return nil, plan, err
	}
	code, err := lrc.New(*next.Code)
	if err != nil {
		return nil, plan, err
	}
	nodes, err := openNodes(next, next.Nodes, false)
	if err != nil {
		return nil, plan, err
	}
	scheme := &format.Scheme{Generation: format.NewGeneration(0, code, nil, s.featuresFor(next)), Code: code}
	prospect, err := s.fleet.Survey(nodes, scheme.Geometry(format.KindData))
	plan.Warnings = append(plan.Warnings, s.warnings(scheme, prospect.Nodes)...)
	if was, will := from.Code.Distance()-1, code.Distance()-1; will < was {
		plan.Warnings = append(plan.Warnings, fmt.Sprintf("the nodes that the volume can lose fall from %d to %d", was, will))
	}
	plan.CopyBytes, plan.RoomBytes = s.ledger.Stored(), max(prospect.Later.Free-prospect.Later.Total/8, 0)
	if plan.Resumed {
		return next, plan, nil // there is no way back, so nothing is gained by refusing
	}
	// The old copy goes as the new one comes, so there must be room for all in
	// the end, and for a few segments at the start.
	if err == nil && (plan.RoomBytes < plan.CopyBytes || prospect.Now.Free < min(plan.CopyBytes, 2*s.store.SegmentSize())) {
		err = fmt.Errorf("the volume holds %s, and the new shape has room for %s, %s of it now; delete files, compact, or use larger nodes: %w",
			bytesText(plan.CopyBytes), bytesText(plan.RoomBytes), bytesText(min(prospect.Now.Free, plan.RoomBytes)), syscall.ENOSPC)
	}
	return next, plan, err
}

func bytesText(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }

// nextConfig returns the configuration in force with the nodes, layout and rotation
// of the requested one. Its other keys stay: a file that merely omits entropy
// must not weaken the volume.
func (s *service) nextConfig(req ReshapeRequest, from lrc.Layout) (_ *config.Config, notes []string, err error) {
	cfg := s.config.Load()
	given, err := config.Load(string(req.Path))
	if err != nil {
		return nil, nil, err
	}
	if given.Path == cfg.Path {
		return nil, nil, UsageError("the new configuration must be a second file, since the first has to name the old nodes until the end")
	}
	if !s.underWay() {
		if err := given.CheckNewNodes(cfg.Nodes); err != nil {
			return nil, nil, err
		}
	}
	next := *cfg
	next.Nodes, next.Code = given.Nodes, given.Code
	if next.Code == nil {
		layout, request := from, lrc.DefaultRequest(len(next.Nodes))
		request.ExposedNodes, request.ExposedRepairs, request.Watched = from.ExposedNodes, from.ExposedRepairs, from.Watched
		if len(next.Nodes) != from.Nodes {
			if layout, err = lrc.Choose(len(next.Nodes), request); err != nil {
				return nil, nil, given.Fault("code", err.Error(), "give a layout; lrcfs plan lists them")
			}
		}
		next.Code = &layout
	}
	next.Rotate = cmp.Or(given.Rotate, cfg.Rotate)
	if err := s.featuresFor(&next).Check(*next.Code); err != nil {
		return nil, nil, UsageError(err.Error())
	}
	if given.Rotate != nil && s.fleet.Newest().Format() == 1 {
		notes = append(notes, "roles do not rotate in format 1, so rotate takes effect with lrcfs upgrade")
	}
	if weaker(*next.Code, from) && !req.Weaken && !s.reached(&next) {
		return nil, nil, given.Fault("code", "it hides the files from a weaker eavesdropper than the volume does now",
			"pass --weaken if you mean that")
	}
	if s.mountPoint != "" {
		if err := next.CheckMountPoint(s.mountPoint); err != nil {
			return nil, nil, err
		}
	}
	// Together they must be sound too: no new node inside an old one.
	plain, err := config.New(given.Path, append(listed(next.Nodes), except(cfg.Nodes, next.Nodes)...))
	if err != nil {
		return nil, nil, err
	}
	if !given.SameSettings(cfg) && !given.SameSettings(plain) {
		notes = append(notes, fmt.Sprintf("only nodes, code and rotate are taken from %q; to change other keys, edit %q", given.Path, cfg.Path))
	}
	return &next, notes, nil
}

func weaker(to, from lrc.Layout) bool {
	return to.ExposedNodes < from.ExposedNodes || to.ExposedRepairs < from.ExposedRepairs ||
		from.ExposedRepairs > 0 && watchedRank(to) < watchedRank(from)
}

// watchedKinds go from the weakest eavesdropper to the strongest.
var watchedKinds = []lrc.Watched{lrc.WatchData, lrc.WatchOneParity, lrc.WatchAny}

func watchedRank(l lrc.Layout) int { return slices.Index(watchedKinds, l.Watched) }

// featuresFor returns those of the generation that a reshape begins. It keeps the format.
func (s *service) featuresFor(next *config.Config) format.Features {
	return format.FeaturesOf(s.fleet.Newest().Format(), next.Rotates(*next.Code))
}

func except(list, others []string) []string {
	return slices.DeleteFunc(listed(list), func(s string) bool { return slices.Contains(others, s) })
}
