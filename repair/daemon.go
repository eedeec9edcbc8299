package repair

import (
	"context"
	"sync"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
)

const (
	lookEvery       = 250 * time.Millisecond
	scrubCheckEvery = 2 * time.Second
)

// Run watches the nodes, and repairs and scrubs them, until ctx ends.
func (r *Repairer) Run(ctx context.Context) {
	r.fleet.Watch(ctx)
	var wg sync.WaitGroup
	wg.Go(func() { r.keepLogging(ctx) })
	wg.Go(func() { r.keepRepairing(ctx) })
	wg.Go(func() { r.keepScrubbing(ctx) })
	wg.Wait()
}

func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}

func (r *Repairer) keepRepairing(ctx context.Context) {
	var handled uint64
	var last time.Time
	for sleep(ctx, lookEvery) {
		changes := r.fleet.Changes()
		if changes == handled && time.Since(last) < retryAfter {
			continue
		}
		ids, unsettled := r.fleet.Adoptable()
		if last = time.Now(); !unsettled {
			handled = changes
		}
		for _, id := range ids {
			r.logStates()
			if err := r.fleet.Adopt(id, false); err != nil {
				r.log.Warn().Err(err).Msg("could not make a node anew")
			}
		}
		// Each failure has been logged, and is tried again in its time.
		result, _ := r.run(ctx, func(p *pass) error {
			p.unasked, p.pacer = true, r.newPacer(ctx, true)
			return p.run()
		})
		if result.WrittenBytes > 0 {
			r.log.Info().Int64("read_bytes", result.ReadBytes).Int64("written_bytes", result.WrittenBytes).
				Dur("took", time.Since(last)).Msg("repair ended")
		}
		if _, _, err := r.fleet.Sweep(false); err != nil {
			r.log.Warn().Err(err).Msg("some dead segments could not be deleted yet")
		}
	}
}

func (r *Repairer) keepScrubbing(ctx context.Context) {
	for wait := scrubCheckEvery; sleep(ctx, wait); {
		wait = scrubCheckEvery
		oldest, ok := r.fleet.LastScrubbed()
		repairing, _, _ := r.State()
		// A minimal repair cannot notice a lying helper, so a scrub follows it.
		due := oldest.IsZero() || r.options.ScrubEvery > 0 && time.Since(oldest) > r.options.ScrubEvery
		if !ok || !due || repairing.Total > 0 {
			continue
		}
		if _, err := r.scrub(r.newPacer(ctx, true)); err != nil && ctx.Err() == nil {
			r.log.Warn().Err(err).Msg("the scrub could not mend everything")
			wait = 20 * retryAfter
		}
	}
}

func (r *Repairer) keepLogging(ctx context.Context) {
	var seen uint64
	for settled := false; ; {
		if changes := r.fleet.Changes(); changes != seen || !settled {
			seen, settled = changes, r.logStates()
		}
		if !sleep(ctx, 2*lookEvery) {
			return
		}
	}
}

// logStates writes one line for each node whose state has changed, and reports
// whether none is being worked on.
func (r *Repairer) logStates() (settled bool) {
	settled = true
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, n := range r.fleet.Report().Nodes {
		settled = settled && n.State != fleet.Rebuilding && n.State != fleet.Damaged
		was, known := r.logged[n.ID]
		if r.logged[n.ID] = n.State; was == n.State || !known && n.State == fleet.OK {
			continue
		}
		event := r.log.Warn()
		if n.State == fleet.OK || n.State == fleet.Rebuilding {
			event = r.log.Info()
		}
		if n.Reason != "" {
			event = event.Str("reason", n.Reason)
		}
		event.Uint16("node", uint16(n.ID)).Str("location", n.Location).Msgf("node %d is %s", n.ID, n.State)
	}
	return settled
}
