package repair

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
	"github.com/lrcfs/lrcfs/stripe"
)

// Findings sum up a scrub.
type Findings struct {
	CheckedBytes                  int64
	DamagedBlocks, RepairedBlocks int
	Suspects                      []format.NodeID    // nodes with any fault
	Liars                         []format.NodeID    // those with a fault under a good CRC
	Unsolved                      []format.SegmentID // they have stripes that cannot be decoded
	Resumed                       bool               // it left out what an earlier one, which was cut short, had found sound
}

// Scrub checks every share of every present node against the tags, and mends
// what it can. It takes over from a scrub that began unasked. It goes on from the
// bookmark only if that is of a call like this one.
func (r *Repairer) Scrub(ctx context.Context) (Findings, error) {
	if r.locked() {
		return Findings{}, stripe.ErrLocked
	}
	r.scrubsWanted.Add(1)
	defer r.scrubsWanted.Add(-1)
	if err := r.scrubTurn.Acquire(ctx, 1); err != nil {
		return Findings{}, err
	}
	defer r.scrubTurn.Release(1)
	adopted, adoptErr := r.adoptAll(ctx)
	found, err := r.scrubAll(ctx, r.resume(r.connections(), true), r.newPacer(ctx, true).Pace)
	found.Suspects = union(found.Suspects, adopted)
	return found, errors.Join(adoptErr, err)
}

func (r *Repairer) connections() (conns fleet.Connections) {
	for _, s := range r.fleet.Schemes() {
		conns = append(conns, r.fleet.Connections(s)...)
	}
	return conns
}

// A stretch is the part of a scrub that runs in one go.
type stretch struct {
	nodes fleet.Connections // those that get its stamp
	mark  *bookmark
	// checked is told of each segment, and whether it is now sound. Its error ends the stretch.
	checked func(id format.SegmentID, sound bool) error
}

func (r *Repairer) resume(conns fleet.Connections, asked bool) stretch {
	mark := r.loadBookmark(conns, asked)
	return stretch{conns, mark, func(id format.SegmentID, sound bool) error {
		r.advance(mark, id, sound, conns)
		return nil
	}}
}

// remaining closes the open segments, and returns those that are still to be checked, in order.
func (r *Repairer) remaining(mark *bookmark) []format.SegmentID {
	r.store.Seal()
	ids := r.fleet.Unchecked() // some may have been dropped, and need only be forgotten
	for _, s := range r.fleet.Segments() {
		if !s.Open && !mark.covers(s.ID) {
			ids = append(ids, s.ID)
		}
	}
	slices.SortFunc(ids, func(a, b format.SegmentID) int { return cmp.Or(format.KeysFirst(a, b), a.Compare(b)) })
	return slices.Compact(ids)
}

// scrubAll goes through all that the bookmark does not cover, and then stamps the nodes.
func (r *Repairer) scrubAll(ctx context.Context, s stretch, pace func(int64) error) (Findings, error) {
	fromStart := !s.mark.moved()
	r.fleet.Recount()
	all, ended, err := r.scrub(ctx, r.remaining(s.mark), r.restoreAll, pace, s.checked)
	all.Resumed = !fromStart
	if !ended {
		return all, err
	}
	_ = os.Remove(r.options.Bookmark) // one that stays is older than the stamps, and so unused
	r.update(func() { r.totals.Scrubs++ })
	r.fleet.MarkScrubbed(s.nodes, s.mark.started, fromStart && !slices.ContainsFunc(all.Unsolved, func(id format.SegmentID) bool {
		segment, needed := r.fleet.Segment(id)
		return needed && !segment.Lost
	}))
	err = errors.Join(err, r.vouchForWhole(nil), r.fleet.StoreStamps())
	r.logScrub(all, "scrub ended")
	return all, err
}

func (r *Repairer) logScrub(found Findings, message string) {
	r.log.Info().Int64("checked_bytes", found.CheckedBytes).Int("damaged_blocks", found.DamagedBlocks).
		Int("repaired_blocks", found.RepairedBlocks).Int("segments_with_losses", len(found.Unsolved)).Msg(message)
}

// A check goes through one segment, and mends what it can.
type check func(segment fleet.Segment, pace func(int64) error) (stripe.Findings, error)

func (r *Repairer) restoreAll(segment fleet.Segment, pace func(int64) error) (stripe.Findings, error) {
	return r.store.Restore(segment, lrc.All(lrc.MaxNodes), pace)
}

// scrub goes through the given segments, and reports whether pace and checked let it end.
func (r *Repairer) scrub(
	ctx context.Context, ids []format.SegmentID, how check, pace func(int64) error, checked func(id format.SegmentID, sound bool) error,
) (all Findings, ended bool, err error) {
	progress, sizes := Progress{Started: time.Now()}, make([]int64, len(ids))
	for i, id := range ids {
		if scheme := r.fleet.SchemeOf(id); scheme != nil {
			s, _ := r.fleet.Segment(id)
			sizes[i] = s.Length * int64(r.fleet.Connections(scheme).Alive().Len())
			progress.Total += sizes[i]
		}
	}
	defer r.update(func() { r.scrubbing = Progress{} })
	var stopped error
	for i, id := range ids {
		r.update(func() { r.scrubbing = progress })
		found, failure := r.scrubSegment(ctx, id, how, func(read int64) error {
			r.update(func() { r.scrubbing.Done += read })
			stopped = pace(read)
			return stopped
		})
		stopped = errors.Join(stopped, ctx.Err())
		if stopped != nil {
			return all, false, stopped
		}
		err = cmp.Or(err, failure)
		all.add(id, found)
		progress.Done += sizes[i]
		r.update(func() {
			r.totals.CheckedBytes += found.ReadBytes
			r.totals.DamagedBlocks += int64(found.Damaged)
			r.totals.RepairedBlocks += int64(found.Repaired)
		})
		if stop := checked(id, failure == nil && !found.Unsolved); stop != nil {
			return all, false, stop
		}
	}
	return all, true, err
}

// scrubSegment takes a turn of its own, so that a repair need not wait for a scrub.
func (r *Repairer) scrubSegment(ctx context.Context, id format.SegmentID, how check, pace func(int64) error) (found stripe.Findings, err error) {
	if err := r.turn.Acquire(ctx, 1); err != nil {
		return found, err
	}
	defer r.turn.Release(1)
	conns := r.connections()
	if segment, needed := r.fleet.Segment(id); needed && r.fleet.SchemeOf(id) != nil {
		found, err = how(segment, pace)
	}
	if _, needed := r.fleet.Segment(id); !needed || r.fleet.SchemeOf(id) == nil { // it went meanwhile
		found, err = stripe.Findings{}, nil
	}
	if err == nil {
		r.fleet.MarkChecked(conns, id)
	}
	return found, err
}

func (all *Findings) add(id format.SegmentID, found stripe.Findings) {
	all.CheckedBytes += found.ReadBytes
	all.DamagedBlocks += found.Damaged
	all.RepairedBlocks += found.Repaired
	all.Suspects, all.Liars = union(all.Suspects, found.Wrong), union(all.Liars, found.Liars)
	if found.Unsolved {
		all.Unsolved = append(all.Unsolved, id)
	}
}

func union(a, b []format.NodeID) []format.NodeID {
	a = append(a, b...)
	slices.Sort(a)
	return slices.Compact(a)
}
