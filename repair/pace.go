package repair

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/lrcfs/lrcfs/internal/clock"
)

// maxYield bounds one pause, so that a stall does not double itself.
const maxYield = 250 * time.Millisecond

// A pacer holds a job to the rate limit. A polite one also rests for as long
// as it has worked whenever the volume is in use.
type pacer struct {
	ctx      context.Context
	rate     int64
	activity func() uint64 // nil if it need not yield

	turn    *semaphore.Weighted // held through a pause, so that all of the job's workers rest
	seen    uint64
	resumed time.Time
	allowed time.Time // when the bytes so far will have been paid for
}

func (r *Repairer) newPacer(ctx context.Context, polite bool) *pacer {
	p := &pacer{ctx: ctx, rate: r.options.Rate, turn: semaphore.NewWeighted(1), resumed: time.Now()}
	if polite {
		p.activity = r.store.Activity
		p.seen = p.activity()
	}
	return p
}

// pace is called after reading n bytes.
func (p *pacer) pace(n int64) error {
	if err := p.turn.Acquire(p.ctx, 1); err != nil {
		return err
	}
	defer p.turn.Release(1)
	var wait time.Duration
	if p.rate > 0 {
		if p.allowed.Before(p.resumed) {
			p.allowed = p.resumed
		}
		p.allowed = p.allowed.Add(time.Duration(float64(n) / float64(p.rate) * float64(time.Second)))
		wait = time.Until(p.allowed)
	}
	if p.activity != nil {
		if now := p.activity(); now != p.seen {
			p.seen, wait = now, max(wait, min(time.Since(p.resumed), maxYield))
		}
	}
	if wait > 0 {
		clock.Sleep(p.ctx, wait)
	}
	p.resumed = time.Now()
	return p.ctx.Err()
}
