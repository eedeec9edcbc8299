package service

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// ScrubResult is what the scrub command prints.
type ScrubResult struct {
	CheckedBytes   int64           `json:"checked_bytes"`
	DamagedBlocks  int             `json:"damaged_blocks"`
	RepairedBlocks int             `json:"repaired_blocks"`
	SuspectNodes   []format.NodeID `json:"suspect_nodes"`
	LyingNodes     []format.NodeID `json:"lying_nodes"`
	LostFiles      []string        `json:"lost_files"`
	IndexRebuilt   bool            `json:"index_rebuilt"`
	Resumed        bool            `json:"resumed,omitempty"` // it went on from a scrub that was cut short
	Problems       []string        `json:"problems,omitempty"`
}

// Scrub checks every share and tag and the index, and mends what it can.
var Scrub = Operation[None, ScrubResult]{name: "scrub", alerts: true, run: (*service).scrub}

func (s *service) scrub(ctx context.Context, _ None, report Report) (ScrubResult, error) {
	if s.salvaging {
		return ScrubResult{}, errSalvaging
	}
	if err := s.leaseToMend(); err != nil {
		return ScrubResult{}, err
	}
	defer s.relayRepair(report)()
	rebuilt, indexErr := s.ledger.CheckIndex(ctx)
	found, err := s.repairer.Scrub(ctx)
	_, replaceErr := s.replaceMetadata(ctx)
	err = errors.Join(err, replaceErr)
	var lost []string
	if len(found.Unsolved) > 0 && ctx.Err() == nil {
		var lossErr error
		lost, lossErr = s.sortOutLosses(ctx, found.Unsolved)
		err = errors.Join(err, lossErr, s.fleet.StoreStamps())
	}
	return ScrubResult{
		found.CheckedBytes, found.DamagedBlocks, found.RepairedBlocks,
		listed(found.Suspects), listed(found.Liars), listed(lost), rebuilt, found.Resumed, s.problems(errors.Join(err, indexErr), nil),
	}, ctx.Err()
}

// sortOutLosses rescues what it can from segments with lost stripes, and
// returns the paths of the files that are in those stripes.
func (s *service) sortOutLosses(ctx context.Context, segments []format.SegmentID) (paths []string, err error) {
	if !s.ledger.ReadOnly() {
		if err = s.reap(); err == nil {
			err = s.ledger.Evacuate(ctx)
		}
	}
	objects, readErr := s.ledger.Unreadable(ctx, segments)
	if readErr != nil {
		return nil, errors.Join(err, readErr)
	}
	err = errors.Join(err, s.withVolume(func(v *volume.Volume) error {
		for _, snap := range slices.Sorted(maps.Keys(objects)) {
			found, err := v.Paths(snap, objects[snap])
			if err != nil && !errors.Is(err, ledger.ErrNoSnapshot) {
				return err
			}
			for _, path := range found {
				paths = append(paths, text.Unicode(path))
			}
		}
		return nil
	}))
	remains := func(id format.SegmentID) bool {
		_, needed := s.fleet.Segment(id)
		return needed
	}
	if err == nil && len(paths) == 0 && slices.ContainsFunc(segments, remains) {
		err = errors.New("some stripes cannot be decoded, though no named file is in them")
	}
	return paths, err
}
