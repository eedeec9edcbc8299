package lrcfs

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/service"
)

// Status is a volume's condition. Its words are those of "lrcfs status --json".
type Status struct {
	_ extensible

	State      string // "healthy", "degraded", "repairing", "read-only" or "unavailable"
	Reason     string // why, if the nodes do not tell
	MountPoint string // empty unless it is mounted
	Format     int    // the oldest in use
	Passphrase bool   // whether it has one
	CanLose    int    // further nodes that may be lost
	TotalBytes int64  // room for files, before coding
	UsedBytes  int64
	FreeBytes  int64
	Nodes      []NodeStatus
	Warnings   []string
}

// NodeStatus is a node's condition.
type NodeStatus struct {
	_ extensible

	ID       int
	Location string
	State    string // "ok", "missing", "offline", "rebuilding", "damaged" or "full"
	Reason   string
}

// Status looks at the nodes afresh, and tries on each a write that leaves no
// file. A volume that is not healthy is no error.
func (v *Volume) Status(ctx context.Context) (Status, error) {
	s, err := do(ctx, v, service.Status, service.None{})
	status := Status{
		State: string(s.State), Reason: s.Reason, MountPoint: s.MountPoint, Format: s.Format, Passphrase: s.Passphrase, CanLose: s.CanLose,
		TotalBytes: s.TotalBytes, UsedBytes: s.UsedBytes, FreeBytes: s.FreeBytes, Warnings: s.Warnings,
	}
	for _, n := range s.Nodes {
		status.Nodes = append(status.Nodes, NodeStatus{ID: int(n.ID), Location: n.Location, State: string(n.State), Reason: n.Reason})
	}
	return status, err
}

// RepairResult tells what a repair did. Bytes are counted at the nodes.
type RepairResult struct {
	_ extensible

	ReadBytes    int64
	WrittenBytes int64
}

// Repair rebuilds what the nodes lack. If something is still wrong, it returns
// both what it did and an error.
func (v *Volume) Repair(ctx context.Context) (RepairResult, error) {
	if err := v.checkWritable("repair"); err != nil {
		return RepairResult{}, err
	}
	r, err := do(ctx, v, service.Repair, service.RepairRequest{})
	return RepairResult{ReadBytes: r.ReadBytes, WrittenBytes: r.WrittenBytes}, orProblems(err, r.Problems)
}

// ScrubResult tells what a scrub found.
type ScrubResult struct {
	_ extensible

	CheckedBytes   int64
	DamagedBlocks  int
	RepairedBlocks int
	SuspectNodes   []int    // the IDs of those with any fault
	LostFiles      []string // cannot be read whole; a byte that is not UTF-8 appears as \xNN
}

// Scrub checks every share and mends what it can. If damage remains or a node
// could not be checked, it returns both what it found and an error.
func (v *Volume) Scrub(ctx context.Context) (ScrubResult, error) {
	if err := v.checkWritable("scrub"); err != nil {
		return ScrubResult{}, err
	}
	r, err := do(ctx, v, service.Scrub, service.None{})
	if len(r.LostFiles) > 0 {
		r.Problems = append(r.Problems, "some files cannot be read whole")
	}
	return ScrubResult{
		CheckedBytes: r.CheckedBytes, DamagedBlocks: r.DamagedBlocks, RepairedBlocks: r.RepairedBlocks,
		SuspectNodes: numbers(r.SuspectNodes), LostFiles: r.LostFiles,
	}, orProblems(err, r.Problems)
}

func do[Req, Res any](ctx context.Context, v *Volume, op service.Operation[Req, Res], req Req) (res Res, err error) {
	err = v.run(ctx, func(ctx context.Context) (err error) {
		res, err = op.Do(ctx, v.caller, req)
		return err
	})
	return res, err
}

// checkWritable leaves it to run to say that the volume is closed.
func (v *Volume) checkWritable(op string) error {
	if v.options.ReadOnly && v.life.Err() == nil {
		return fmt.Errorf("%s: the volume was opened for reading only: %w", op, syscall.EROFS)
	}
	return nil
}

func orProblems(err error, problems []string) error {
	if err != nil || len(problems) == 0 {
		return err
	}
	return errors.New(strings.Join(problems, "\n"))
}

func numbers(ids []format.NodeID) (list []int) {
	for _, id := range ids {
		list = append(list, int(id))
	}
	return list
}
