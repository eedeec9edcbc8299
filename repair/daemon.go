package repair

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

const (
	lookEvery       = 250 * time.Millisecond
	scrubCheckEvery = 2 * time.Second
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
		wait = scrubCheckEvery
		if err := r.scrubIfDue(ctx); err != nil && ctx.Err() == nil && !errors.Is(err, errOvertaken) {
			r.log.Warn().Err(err).Msg("the scrub could not mend everything")
			wait = 20 * retryAfter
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
	repairing, _, totals := r.State()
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
	how, conns := check(r.restoreAll), r.connections()
	if conns.Remote() { // downloads may be billed, and the other nodes' turn comes on schedule
		how = r.store.CheckRebuilt
		if oldest.IsZero() {
			return r.checkRebuilt(ctx, slices.DeleteFunc(conns, func(c *fleet.Connection) bool { return !c.NeverScrubbed() }), step)
		}
	}
	scheduled := r.options.ScrubEvery > 0 && r.scrubAge.of(oldest, time.Now(), clock.Now()) > r.options.ScrubEvery
	if oldest.IsZero() || scheduled || totals.Scrubs == 0 && r.fleet.LostBefore() {
		return r.scrubUnasked(ctx, step)
	}
	if ids := r.fleet.Unchecked(); len(ids) > 0 {
		found, _, err := r.scrub(ctx, ids, how, step, func(format.SegmentID, bool) {})
		if err != nil {
			return err
		}
		r.logScrub(found, "checked what was rebuilt")
	}
	_ = r.fleet.StoreStamps() // a node that fails goes offline, and is told later
	return nil
}

// checkRebuilt goes through all that some nodes hold, and then stamps them.
func (r *Repairer) checkRebuilt(ctx context.Context, nodes fleet.Connections, pace func(int64) error) error {
	began := time.Now()
	r.store.Seal()
	ids := r.fleet.Unchecked()
	for _, s := range r.fleet.Segments() {
		if !s.Open {
			ids = append(ids, s.ID)
		}
	}
	slices.SortFunc(ids, format.SegmentID.Compare)
	found, _, err := r.scrub(ctx, slices.Compact(ids), r.store.CheckRebuilt, pace, func(format.SegmentID, bool) {})
	if err != nil {
		return err
	}
	r.fleet.MarkScrubbed(nodes, began, false)
	r.logScrub(found, "checked what was rebuilt")
	return r.fleet.StoreStamps()
}

// scrubUnasked checks everything, or the rest of it if the bookmark allows.
func (r *Repairer) scrubUnasked(ctx context.Context, pace func(int64) error) error {
	var indexErr error
	if !r.loadBookmark(r.connections(), false).moved() {
		// These go first, since the stamp of the scrub puts off the next try.
		indexErr = r.checkIndex(ctx)
		r.fleet.Relist(ctx)
	}
	conns := r.connections()
	mark := r.loadBookmark(conns, false)
	_, err := r.scrubAll(ctx, conns, mark, pace)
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
