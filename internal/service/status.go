package service

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/fleet/membership"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/repair"
)

// Health is a volume's condition in one word.
type Health string

// The conditions of a volume.
const (
	Healthy     Health = "healthy"
	Degraded    Health = "degraded"
	Repairing   Health = "repairing"
	ReadOnly    Health = "read-only"
	Unavailable Health = "unavailable"
)

// VolumeStatus is what the status command prints. Its keys are a promise.
type VolumeStatus struct {
	State      Health       `json:"state"`
	Reason     string       `json:"reason,omitempty"`
	PID        int          `json:"pid,omitempty"`
	MountPoint string       `json:"mount_point,omitempty"`
	Layout     string       `json:"layout,omitempty"`
	Format     int          `json:"format,omitempty"` // the oldest in use
	Passphrase bool         `json:"passphrase"`
	Locked     bool         `json:"locked,omitempty"` // the passphrase was not given, so the files were not looked at
	Secrecy    *Secrecy     `json:"secrecy,omitempty"`
	CanLose    int          `json:"can_lose"`
	TotalBytes int64        `json:"total_bytes"`
	FreeBytes  int64        `json:"free_bytes"`
	UsedBytes  int64        `json:"used_bytes"`
	Reshaping  bool         `json:"reshaping,omitempty"`
	Repair     *JobStatus   `json:"repair,omitempty"`
	Scrub      *JobStatus   `json:"scrub,omitempty"`
	Compaction *JobStatus   `json:"compaction,omitempty"`
	Copy       *JobStatus   `json:"copy,omitempty"`    // of a reshape, a refresh or an upgrade
	Listing    bool         `json:"listing,omitempty"` // what some nodes hold is not all known yet
	Scrubbed   time.Time    `json:"scrubbed,omitzero"` // when the last scrub of all nodes began
	Nodes      []NodeStatus `json:"nodes"`
	Warnings   []string     `json:"warnings,omitempty"`
}

// Secrecy says from whom a volume is hidden: by coding alone, and by the cipher.
type Secrecy struct {
	ExposedNodes   int         `json:"exposed_nodes"`
	ExposedRepairs int         `json:"exposed_repairs"`
	Watched        lrc.Watched `json:"watched"`
	SafeNodes      int         `json:"safe_nodes"` // 0 while anything is in format 1
}

// secrecy is the least that any generation gives.
func (s *service) secrecy() *Secrecy {
	schemes := s.fleet.Schemes()
	old, next := schemes[0], schemes[len(schemes)-1]
	least := &Secrecy{
		ExposedNodes: min(old.Layout.ExposedNodes, next.Layout.ExposedNodes), ExposedRepairs: min(old.Layout.ExposedRepairs, next.Layout.ExposedRepairs),
		Watched: watchedKinds[min(watchedRank(old.Layout), watchedRank(next.Layout))],
	}
	if old.Has(format.Cipher) {
		least.SafeNodes = min(old.Code.SafeNodes(), next.Code.SafeNodes())
	}
	return least
}

// NodeStatus describes one node.
type NodeStatus struct {
	ID           format.NodeID `json:"id"`
	Location     string        `json:"location"`
	Group        int           `json:"group"`
	Parity       bool          `json:"parity"`
	Leaving      bool          `json:"leaving,omitempty"`
	State        fleet.State   `json:"state"`
	Reason       string        `json:"reason"`
	StoredBytes  int64         `json:"stored_bytes"`
	BacklogBytes int64         `json:"backlog_bytes"`
	Detached     bool          `json:"detached,omitempty"`
}

func statusOf(n fleet.NodeReport) NodeStatus {
	return NodeStatus{n.ID, n.Location, n.Group, n.Parity, n.Leaving, n.State, n.Reason, n.Stored, n.Backlog, n.Detached}
}

// JobStatus is the progress of a long job.
type JobStatus struct {
	DoneBytes   int64 `json:"done_bytes"`
	TotalBytes  int64 `json:"total_bytes"`
	SecondsLeft int64 `json:"seconds_left"`
}

// Status looks at the nodes afresh, and changes nothing on them.
var Status = Operation[None, VolumeStatus]{name: "status", partial: true, looks: true, listFor: 2 * time.Second,
	run: func(s *service, ctx context.Context, _ None, _ Report) (VolumeStatus, error) {
		ctx, cancel := s.withPatience(ctx)
		defer cancel()
		s.fleet.Probe(ctx)
		if s.fleet.Listed() { // a listing that has only now become due may be short
			s.awaitListings(ctx, aMoment)
		}
		if s.mountPoint != "" {
			s.ledger.Outdated() // that shows as the fence
		}
		if !s.salvaging {
			s.fleet.CheckWrites(ctx)
		}
		return s.status(), nil
	}}

// withPatience bounds a look at the nodes, since a hung one is news too.
func (s *service) withPatience(ctx context.Context) (context.Context, context.CancelFunc) {
	patience := 2 * time.Second
	if cfg := s.config.Load(); cfg.HasRemote() {
		patience = max(patience, cfg.NodeTimeout/3) // this may be the first look for minutes
	}
	return clock.WithTimeout(ctx, patience)
}

func (s *service) status() VolumeStatus {
	var undecodable int
	if s.locked() {
		_, undecodable = s.fleet.GuessAll()
	}
	report := s.fleet.Report()
	repairing, scrubbing, _ := s.repairer.State()
	st := VolumeStatus{
		MountPoint: s.mountPoint, CanLose: max(report.CanLose, 0), Nodes: []NodeStatus{},
		Repair: jobStatus(repairing), Scrub: jobStatus(scrubbing), Reshaping: s.underWay(),
	}
	st.Scrubbed, _ = s.fleet.LastScrubbed()
	if s.mountPoint != "" {
		st.PID = os.Getpid()
	}
	for _, n := range report.Nodes {
		st.Nodes = append(st.Nodes, statusOf(n))
	}
	if len(report.Nodes) > 0 {
		newest := s.fleet.Newest()
		st.Layout, st.Warnings = newest.Layout.String(), s.warnings(newest, report.Nodes)
		st.Format, st.Passphrase, st.Secrecy = s.fleet.Schemes()[0].Format(), s.hasPassphrase(), s.secrecy()
		if newest.Format() == 1 {
			st.Warnings = append(st.Warnings, "the volume is in format 1, where one node more than may be exposed can give files away; "+
				"lrcfs upgrade adds the cipher")
		}
	}
	st.Listing = slices.ContainsFunc(report.Nodes, func(n fleet.NodeReport) bool { return n.Unlisted })
	if st.Listing {
		st.Warnings = append(st.Warnings, "the nodes have not all been listed yet, so a file that one lacks may not show; "+
			"a mount lists them in the background, and lrcfs repair at once")
	}
	if undecodable > 0 {
		st.Warnings = append(st.Warnings, fmt.Sprintf("some segments (%d) are on too few nodes to be decoded; "+
			"only with the passphrase can it be told whether they are dead or lost", undecodable))
	}
	if s.locked() {
		space := s.fleet.Space()
		st.Locked, st.TotalBytes, st.FreeBytes = true, space.Total, space.Usable
	}
	st.Warnings = append(st.Warnings, s.holdWarnings()...)
	if err := s.snapshotFailure(); err != nil {
		st.Warnings = append(st.Warnings, "timed snapshots fail: "+err.Error())
	}
	if s.ledger != nil {
		space := s.ledger.Space()
		compacting, migrating := s.ledger.Jobs()
		st.Compaction, st.Copy = jobStatus(repair.Progress(compacting)), jobStatus(repair.Progress(migrating))
		st.TotalBytes, st.FreeBytes, st.UsedBytes = space.Total, space.Free, s.ledger.Stored()
		if space.Free == 0 {
			st.Warnings = append(st.Warnings, fullWarning(report.Nodes))
		}
	}
	st.State, st.Reason = s.health(report, st.Repair != nil)
	if st.State == Unavailable || report.Lost > 0 || s.fleet.LostBefore() {
		st.CanLose = 0
	}
	return st
}

func (s *service) health(report fleet.Report, repairing bool) (Health, string) {
	switch {
	case s.unavailable != nil && !s.locked():
		return Unavailable, s.unavailable.Error()
	case s.fleet.Fenced() != nil && s.reader:
		return ReadOnly, "another machine or process has written since the volume was opened here; mount it again to see the changes"
	case s.fleet.Fenced() != nil:
		return ReadOnly, fleet.ErrFenced.Error()
	case s.ledger != nil && s.ledger.Forked() != nil:
		return ReadOnly, s.ledger.Forked().Error()
	case !report.Writable && report.CanLose < 0:
		return Unavailable, "too few nodes are present to read every file"
	case !report.Writable:
		return ReadOnly, "too few nodes are present and take writes"
	case repairing:
		return Repairing, ""
	case report.Lost > 0 || s.fleet.LostBefore():
		return Degraded, "some stripes are beyond repair; lrcfs scrub names the files"
	case report.CanLose < 0:
		return Degraded, "some files cannot be read until more nodes are back"
	case slices.ContainsFunc(report.Nodes, func(n fleet.NodeReport) bool { return n.State != fleet.OK }):
		return Degraded, ""
	}
	return Healthy, ""
}

func jobStatus(p repair.Progress) *JobStatus {
	if p.Total == 0 {
		return nil
	}
	return &JobStatus{min(p.Done, p.Total), p.Total, int64(p.Remaining().Round(time.Second).Seconds())}
}

// StoredLayout returns the layout in which the volume writes, or nil if the
// nodes hold no volume.
var StoredLayout = Operation[None, *lrc.Layout]{name: "layout", partial: true, looks: true, listFor: aMoment,
	run: func(s *service, _ context.Context, _ None, _ Report) (*lrc.Layout, error) {
		switch {
		case len(s.fleet.Schemes()) > 0:
			return new(s.fleet.Newest().Layout), nil
		case errors.Is(s.unavailable, membership.ErrNoVolume):
			return nil, nil
		}
		return nil, s.unavailable
	}}

// A Form is what the nodes' identities say of how a volume is stored.
type Form struct {
	Format     int // the oldest in use, or 0 if the nodes hold no volume
	Passphrase bool
}

// StoredForm reads no more than the identities.
var StoredForm = Operation[None, Form]{name: "form", partial: true, shallow: true,
	run: func(s *service, _ context.Context, _ None, _ Report) (Form, error) {
		switch {
		case len(s.fleet.Schemes()) > 0:
			return Form{s.fleet.Schemes()[0].Format(), s.hasPassphrase()}, nil
		case errors.Is(s.unavailable, membership.ErrNoVolume):
			return Form{}, nil
		}
		return Form{}, s.unavailable
	}}
