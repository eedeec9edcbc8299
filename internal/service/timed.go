package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/retention"
)

// keepSnapshots follows the key snapshots until ctx ends. It acts once in a period, so
// the first change after a lull never costs the snapshot from before it.
func (s *service) keepSnapshots(ctx context.Context) {
	policy := s.config.Load().Snapshots
	if policy.Total() == 0 {
		return
	}
	var done time.Time
	// A minute at a time, since the date may jump and the host may be suspended.
	for ok := true; ok; ok = clock.Sleep(ctx, time.Until(time.Now().Truncate(time.Minute).Add(time.Minute))) {
		now := time.Now()
		if !policy.Due(done, now) {
			continue
		}
		err := errors.Join(s.takeTimedSnapshot(policy, now), s.expireSnapshots(policy))
		if err == nil {
			done = now
		}
		if err != nil && s.snapshotFailure() == nil {
			s.log.Warn().Err(err).Msg("timed snapshots have failed, and are tried again each minute")
		}
		s.snapshotOutcome.Store(&err)
	}
}

// snapshotFailure returns why keepSnapshots failed, if it did so the last time.
func (s *service) snapshotFailure() error {
	if err := s.snapshotOutcome.Load(); err != nil {
		return *err
	}
	return nil
}

func (s *service) timedSnapshots() []ledger.Snapshot {
	return slices.DeleteFunc(s.ledger.Snapshots(), func(snap ledger.Snapshot) bool { return !snap.Timed() })
}

// takeTimedSnapshot takes none if the period has one, or if nothing has changed.
func (s *service) takeTimedSnapshot(policy retention.Policy, now time.Time) error {
	if timed := s.timedSnapshots(); len(timed) > 0 {
		last := timed[len(timed)-1]
		if !policy.Due(last.Created, now) {
			return nil
		}
		if changed, err := s.ledger.ChangedSince(last.ID); !changed || err != nil {
			return err
		}
	}
	return s.takeSnapshot(func() error { return s.ledger.CreateTimedSnapshot(now) })
}

func (s *service) expireSnapshots(policy retention.Policy) error {
	timed := s.timedSnapshots()
	taken := make([]time.Time, len(timed))
	for i, snap := range timed {
		taken[i] = snap.Created
	}
	for _, i := range policy.Expired(taken) {
		if err := s.ledger.DeleteSnapshot(timed[i].Name); err != nil && !errors.Is(err, ledger.ErrNoSnapshot) {
			return err
		}
	}
	return nil
}
