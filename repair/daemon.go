package repair

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

const (
	lookEvery       = 250 * time.Millisecond
	scrubCheckEvery = 2 * time.Second
	scrubRetryAfter = 10 * time.Minute
)

// Run watches the nodes, and repairs and scrubs them, until ctx ends.
func (r *Repairer) Run(ctx context.Context) {
	r.update(func() { r.logged = map[format.NodeID]fleet.State{} })
	r.fleet.Watch(ctx)
	var wg sync.WaitGroup
	wg.Go(func() { r.keepLogging(ctx) })
	wg.Go(func() { r.keepRepairing(ctx) })
	if !r.locked() {
		wg.Go(func() { r.keepScrubbing(ctx) })
	}
	wg.Go(func() { clock.WatchPauses(ctx, r.notePause) })
	wg.Wait()
}

func (r *Repairer) keepRepairing(ctx context.Context) {
	var handled uint64
	var last time.Time
	for clock.Sleep(ctx, lookEvery) {
		changes := r.fleet.Changes()
		if changes == handled && time.Since(last) < retryAfter || !r.fleet.Listed() {
			continue
		}
		ids, unsettled := r.fleet.Adoptable()
		started := time.Now()
		last = started
		if !unsettled {
			handled = changes
		}
		for _, id := range ids {
			if err := r.adopt(id, false); err != nil {
				r.log.Warn().Err(err).Msg("could not make a node anew")
			}
		}
		r.logStates()
		// Each failure has been logged, and is tried again in its time.
		result, _ := r.run(ctx, func(p *pass) error {
			p.unasked, p.pacer = true, r.newPacer(ctx, true)
			return p.run()
		})
		r.logStates()
		if r.repairsWanted.Load() > 0 {
			last = time.Time{} // that repair may be for one node, or be given up
		}
		if result.WrittenBytes > 0 {
			r.log.Info().Int64("read_bytes", result.ReadBytes).Int64("written_bytes", result.WrittenBytes).
				Dur("took", time.Since(started)).Msg("repair ended")
		}
		if _, _, err := r.fleet.Sweep(false); err != nil {
			r.log.Warn().Err(err).Msg("some dead segments could not be deleted yet")
		}
	}
}

func (r *Repairer) keepScrubbing(ctx context.Context) {
	for wait := scrubCheckEvery; clock.Sleep(ctx, wait); {
		err := r.scrubIfDue(ctx)
		if err == nil || ctx.Err() != nil || errors.Is(err, errOvertaken) || errors.Is(err, errPaused) {
			wait = scrubCheckEvery
			continue
		}
		r.log.Warn().Err(err).Msg("the scrub could not mend everything")
		wait = max(min(2*wait, longestRest), scrubRetryAfter)
		if !r.connections().Remote() { // so another try costs nothing
			wait = scrubRetryAfter
		}
	}
}

var errOvertaken = errors.New("someone has asked for a scrub")

// scrubIfDue scrubs everything on schedule and after a node has been made anew,
// and otherwise what has been rebuilt: a minimal repair cannot notice a lying helper.
func (r *Repairer) scrubIfDue(ctx context.Context) error {
	if err := r.scrubTurn.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.scrubTurn.Release(1)
	oldest, ok := r.fleet.LastScrubbed()
	repairing, _, _ := r.State()
	if !ok || repairing.Total > 0 || !r.fleet.Listed() {
		return nil
	}
	pacer := r.newPacer(ctx, true)
	step := func(read int64) error {
		if r.scrubsWanted.Load() > 0 {
			return errOvertaken
		}
		return pacer.Pace(read)
	}
	switch {
	case r.connections().Remote():
		return r.scrubRemote(ctx, oldest, step)
	case r.scheduled(oldest), oldest.IsZero(), r.lossesUnknown():
		return r.scrubUnasked(ctx, func(conns fleet.Connections) stretch { return r.resume(conns, false) }, step)
	}
	return r.checkRepairs(ctx, r.restoreAll, step)
}

func (r *Repairer) scheduled(oldest time.Time) bool {
	return r.options.ScrubEvery > 0 && r.scrubAge.of(oldest, time.Now(), clock.Now()) > r.options.ScrubEvery
}

// lossesUnknown reports whether stripes are lost, and only an earlier process knew which.
func (r *Repairer) lossesUnknown() bool {
	_, _, totals := r.State()
	return totals.Scrubs == 0 && r.fleet.LostBefore()
}

// checkRepairs goes through the segments that this process has rebuilt.
func (r *Repairer) checkRepairs(ctx context.Context, how check, pace func(int64) error) error {
	if ids := r.fleet.Unchecked(); len(ids) > 0 {
		found, _, err := r.scrub(ctx, ids, how, pace, func(format.SegmentID, bool) error { return nil })
		if err != nil {
			return err
		}
		r.logScrub(found, "checked what was rebuilt")
	}
	_ = r.fleet.StoreStamps() // a node that fails goes offline, and is told later
	return nil
}

// scrubUnasked checks everything, or the rest of it if the bookmark allows.
func (r *Repairer) scrubUnasked(ctx context.Context, resume func(fleet.Connections) stretch, pace func(int64) error) error {
	var indexErr error
	if !resume(r.connections()).mark.moved() {
		// These go first, since the stamp of the scrub puts off the next try.
		indexErr = r.checkIndex(ctx)
		r.fleet.Relist(ctx)
	}
	_, err := r.scrubAll(ctx, resume(r.connections()), pace)
	return errors.Join(indexErr, err)
}

func (r *Repairer) checkIndex(ctx context.Context) (err error) {
	if r.options.Index != nil {
		_, err = r.options.Index.CheckIndex(ctx) // it logs a rebuild itself
	}
	return err
}

func (r *Repairer) keepLogging(ctx context.Context) {
	var seen uint64
	settled := false
	for {
		if changes := r.fleet.Changes(); changes != seen || !settled {
			seen, settled = changes, r.logStates()
		}
		if !clock.Sleep(ctx, 2*lookEvery) {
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
	if r.logged == nil {
		return settled
	}
	for _, n := range r.fleet.Report().Nodes {
		settled = settled && n.State != fleet.Rebuilding && n.State != fleet.Damaged
		was, known := r.logged[n.ID]
		r.logged[n.ID] = n.State
		if was == n.State || !known && n.State == fleet.OK {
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
