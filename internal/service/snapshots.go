package service

import (
	"context"
	"errors"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/ledger"
	"github.com/lrcfs/lrcfs/internal/text"
	"github.com/lrcfs/lrcfs/internal/volume"
)

// CreateSnapshot takes the name as bytes, which JSON keeps as they are.
var CreateSnapshot = Operation[[]byte, None]{name: "snapshot-create", listFor: aMoment,
	run: func(s *service, _ context.Context, name []byte, _ Report) (None, error) {
		err := s.takeSnapshot(func() error { return s.ledger.CreateSnapshot(string(name)) })
		if errors.Is(err, ledger.ErrSnapshotName) {
			err = UsageError(err.Error())
		}
		return None{}, err
	}}

// SnapshotNow names a snapshot after the time, and returns that name.
var SnapshotNow = Operation[None, string]{name: "snapshot-now", listFor: aMoment,
	run: func(s *service, ctx context.Context, _ None, _ Report) (name string, err error) {
		for {
			name = ledger.TimeName(time.Now())
			err = s.takeSnapshot(func() error { return s.ledger.CreateSnapshot(name) })
			if !errors.Is(err, ledger.ErrSnapshotExists) || !clock.Sleep(ctx, 100*time.Millisecond) { // the next second is free
				return name, err
			}
		}
	}}

func (s *service) takeSnapshot(create func() error) error {
	return s.withVolume(func(v *volume.Volume) error {
		v.Reap() // or it would keep files that nobody can see
		return v.BetweenTruncations(create)
	})
}

// DeleteSnapshot removes a snapshot. Compaction then frees its space.
var DeleteSnapshot = Operation[[]byte, None]{name: "snapshot-delete", listFor: aMoment,
	run: func(s *service, _ context.Context, name []byte, _ Report) (None, error) {
		return None{}, s.ledger.DeleteSnapshot(string(name))
	}}

// SnapshotList is what the snapshot list command prints.
type SnapshotList struct {
	Snapshots []SnapshotStatus `json:"snapshots"`
}

// SnapshotStatus describes one snapshot.
type SnapshotStatus struct {
	Name           string    `json:"name"`
	Created        time.Time `json:"created"`
	ExclusiveBytes int64     `json:"exclusive_bytes"` // what deleting it would free
	Timed          bool      `json:"timed,omitempty"` // a mount took it, and will delete it
}

// ListSnapshots lists the snapshots, oldest first.
var ListSnapshots = Operation[None, SnapshotList]{name: "snapshot-list", listFor: aMoment,
	run: func(s *service, ctx context.Context, _ None, _ Report) (SnapshotList, error) {
		list := SnapshotList{[]SnapshotStatus{}}
		snapshots := s.ledger.Snapshots()
		if len(snapshots) == 0 {
			return list, nil
		}
		exclusive, err := s.ledger.Exclusive(ctx)
		for _, snap := range snapshots {
			list.Snapshots = append(list.Snapshots, SnapshotStatus{text.Unicode(snap.Name), snap.Created, exclusive[snap.ID], snap.Timed()})
		}
		return list, err
	}}
