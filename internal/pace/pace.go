// Package pace holds long jobs to a rate, has them yield to users, and tells how long
// they will take.
package pace

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/lrcfs/lrcfs/internal/clock"
)

const (
	// maxYield bounds one pause, so that a stall does not double itself.
	maxYield = 250 * time.Millisecond
	// lookEvery is how soon a pause ends once the job is in a hurry.
	lookEvery = 20 * time.Millisecond
)

// Options configure a Pacer. With none it never waits.
type Options struct {
	Rate int64 // bytes a second; 0 is no limit
	// Activity, unless nil, counts the calls of users. Whenever it has moved on, the
	// job rests for as long as it has worked.
	Activity func() uint64
	// Hurry, unless nil, reports whether someone is waiting for the job to get on.
	Hurry func() bool
}

// A Pacer serves all the workers of one job.
type Pacer struct {
	ctx     context.Context
	options Options

	turn    *semaphore.Weighted // held through a pause, so that all of the job's workers rest
	seen    uint64
	resumed time.Time
}

// New returns a Pacer whose job stops when ctx ends.
func New(ctx context.Context, o Options) *Pacer {
	p := &Pacer{ctx: ctx, options: o, turn: semaphore.NewWeighted(1), resumed: time.Now()}
	if o.Activity != nil {
		p.seen = o.Activity()
	}
	return p
}

// Err says why the job has to stop, or is nil.
func (p *Pacer) Err() error { return p.ctx.Err() }

// Pace is called after reading n bytes. It returns Err.
func (p *Pacer) Pace(n int64) error {
	if err := p.turn.Acquire(p.ctx, 1); err != nil {
		return err
	}
	defer p.turn.Release(1)
	var wait time.Duration
	worked := time.Since(p.resumed)
	if p.options.Rate > 0 {
		wait = time.Duration(float64(n)/float64(p.options.Rate)*float64(time.Second)) - worked
	}
	if p.options.Activity != nil {
		if now := p.options.Activity(); now != p.seen {
			p.seen, wait = now, max(wait, min(worked, maxYield))
		}
	}
	p.rest(wait)
	p.resumed = time.Now()
	return p.Err()
}

func (p *Pacer) rest(wait time.Duration) {
	step := wait
	if p.options.Hurry != nil {
		step = lookEvery
	}
	for end := time.Now().Add(wait); time.Now().Before(end); {
		if p.options.Hurry != nil && p.options.Hurry() || !clock.Sleep(p.ctx, min(step, time.Until(end))) {
			return
		}
	}
}

// Remaining estimates the time that a job has left from its pace so far, or returns 0.
func Remaining(done, total int64, started time.Time) time.Duration {
	if done <= 0 {
		return 0
	}
	return time.Duration(float64(time.Since(started)) * float64(max(total-done, 0)) / float64(done))
}
