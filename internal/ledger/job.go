package ledger

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/lrcfs/lrcfs/internal/pace"
)

// A Job is the progress of a long copy. It is zero when there is none.
type Job struct {
	Done, Total int64 // bytes
	Started     time.Time
}

// Jobs returns the progress of compaction, and of a move into a new generation.
func (l *Ledger) Jobs() (compacting, migrating Job) {
	if j := l.compacting.Load(); j != nil {
		compacting = *j
	}
	if j := l.migrating.Load(); j != nil {
		migrating = *j
	}
	return compacting, migrating
}

// A job is one caller's passes. It works in rounds, each of a bounded size and ending
// in a commit, and takes turns with other jobs between them.
type job struct {
	ledger   *Ledger
	ctx      context.Context
	pacer    *pace.Pacer
	urgent   bool        // a user's call waits for it
	enough   func() bool // lets it end early
	progress Progress
	shown    *atomic.Pointer[Job]
	mine     *Job // what it last put there
	state    Job
}

// newJob returns one that keeps to the rate and yields to users.
func (l *Ledger) newJob(ctx context.Context, shown *atomic.Pointer[Job], progress Progress) *job {
	return &job{
		ledger: l, ctx: ctx, pacer: l.newPacer(ctx, l.rate), enough: func() bool { return false }, progress: progress, shown: shown,
	}
}

func (l *Ledger) newPacer(ctx context.Context, rate int64) *pace.Pacer {
	return pace.New(ctx, pace.Options{Rate: rate, Activity: l.activity.Load, Hurry: func() bool { return l.hurried.Load() > 0 }})
}

// newUrgentJob returns one that ends as soon as it has done enough. While it lasts, no
// job is paced.
func (l *Ledger) newUrgentJob(ctx context.Context, enough func() bool) *job {
	l.hurried.Add(1)
	j := l.newJob(ctx, new(atomic.Pointer[Job]), nil)
	j.urgent, j.enough = true, enough
	return j
}

func (j *job) end() {
	j.shown.CompareAndSwap(j.mine, nil)
	if j.urgent {
		j.ledger.hurried.Add(-1)
	}
}

// inTurn runs one round.
func (j *job) inTurn(round func() error) error {
	if err := j.ctx.Err(); err != nil {
		return err
	}
	if err := j.ledger.turn.Acquire(j.ctx, 1); err != nil {
		return err
	}
	defer j.ledger.turn.Release(1)
	return round()
}

// expect says how many bytes are left to copy.
func (j *job) expect(bytes int64) {
	if j.state.Total == 0 {
		j.state.Started = time.Now()
	}
	j.state.Total = j.state.Done + bytes
	j.show()
}

// copied counts bytes, and may rest.
func (j *job) copied(bytes int64) error {
	j.state.Done += bytes
	j.state.Total = max(j.state.Total, j.state.Done)
	j.show()
	if j.progress != nil {
		j.progress(j.state.Done, j.state.Total)
	}
	return j.pacer.Pace(bytes)
}

func (j *job) show() {
	if j.state.Total > 0 {
		j.mine = new(j.state)
		j.shown.Store(j.mine)
	}
}

// endRound hurries the round under way, and waits for it.
func (l *Ledger) endRound(ctx context.Context) {
	j := l.newUrgentJob(ctx, nil)
	defer j.end()
	_ = j.inTurn(func() error { return nil }) // only ctx can fail it
}
