package service

import (
	"context"
	"fmt"
	"slices"

	"github.com/lrcfs/lrcfs/internal/control"
	"github.com/lrcfs/lrcfs/internal/format"
)

// identify returns the volume's ID. Holds go by that, so that they bind a
// process that reaches the nodes through another configuration too.
var identify = Operation[None, string]{name: "identify", keyless: true, listFor: aMoment,
	run: func(s *service, _ context.Context, _ None, _ Report) (string, error) {
		return s.fleet.Volume().String(), nil
	}}

// beginHold waits for the deletions under way, commits, and returns the
// segments that the volume needs.
var beginHold = Operation[None, []format.SegmentID]{name: "hold-begin", keyless: true,
	run: func(s *service, _ context.Context, _ None, _ Report) (needed []format.SegmentID, err error) {
		s.fleet.AwaitDeletions()
		if s.mountPoint != "" {
			if err := s.ledger.Sync(); err != nil {
				return nil, fmt.Errorf("the latest changes cannot be stored: %w", err)
			}
		}
		for _, segment := range s.fleet.Segments() {
			if segment.Length > 0 {
				needed = append(needed, segment.ID)
			}
		}
		return needed, nil
	}}

// listStored returns the segments that some present node has, oldest first.
var listStored = Operation[None, []format.SegmentID]{name: "hold-end", partial: true,
	run: func(s *service, _ context.Context, _ None, _ Report) ([]format.SegmentID, error) {
		return s.fleet.Stored(), nil
	}}

// sharing names the operations that may run beside another command's.
var sharing = []string{Status.name, identify.name, beginHold.name, listStored.name}

func sharesTurn(name string) bool { return slices.Contains(sharing, name) }

// Hold commits, and runs work while nothing is deleted from the nodes.
func Hold(ctx context.Context, c Caller, work func() error) error {
	volume, err := identify.Do(ctx, c, None{})
	if err != nil {
		return err
	}
	hold, err := control.HoldsOn(volume, c.Config.Index).Take()
	if err != nil {
		return err
	}
	defer hold.Close()
	needed, err := beginHold.Do(ctx, c, None{})
	if err != nil {
		return err
	}
	if err := work(); err != nil {
		return err
	}
	// A process on another host or in another network namespace cannot see the hold.
	stored, err := listStored.Do(context.WithoutCancel(ctx), c, None{})
	if err != nil {
		return fmt.Errorf("cannot confirm that the hold lasted, so do not rely on a copy made during it: %w", err)
	}
	for _, id := range needed {
		if _, kept := slices.BinarySearchFunc(stored, id, format.SegmentID.Compare); !kept {
			return fmt.Errorf("segment %s went from the nodes during the hold, so do not rely on a copy made during it; "+
				"was the volume opened on another host or in a container?", id)
		}
	}
	return nil
}

func (s *service) holders() (pids []int, err error) {
	return control.HoldsOn(s.fleet.Volume().String(), s.config.Load().Index).Holders()
}

// held takes it that there is a hold if it cannot tell.
func (s *service) held() bool {
	pids, err := s.holders()
	return len(pids) > 0 || err != nil
}

// holdWarnings tells why space is not coming back.
func (s *service) holdWarnings() (list []string) {
	const effect = "dead space is not freed and a reshape cannot begin or end, and writes fail once the nodes are full"
	pids, err := s.holders()
	for _, pid := range pids {
		list = append(list, fmt.Sprintf("process %d has a hold: until it ends, %s", pid, effect))
	}
	if err != nil {
		list = append(list, fmt.Sprintf("there may be a hold (%v): meanwhile %s", err, effect))
	}
	return list
}
