package repair

import (
	"context"
	"errors"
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
}

// Scrub checks every share of every present node against the tags, and mends
// what it can.
func (r *Repairer) Scrub(ctx context.Context) (Findings, error) {
	adopted, adoptErr := r.adoptAll(ctx)
	p := r.newPacer(ctx, false)
	p.rate = 0 // someone is waiting
	found, err := r.scrub(p)
	found.Suspects = union(found.Suspects, adopted)
	return found, errors.Join(adoptErr, err)
}

func (r *Repairer) scrub(p *pacer) (all Findings, err error) {
	started := time.Now()
	r.store.Seal()
	var links fleet.Links
	for _, s := range r.fleet.Schemes() {
		links = append(links, r.fleet.Links(s)...)
	}
	segments := slices.DeleteFunc(r.fleet.Segments(), func(s fleet.Segment) bool { return s.Open })
	progress := Progress{Started: started}
	for _, s := range segments {
		progress.Total += s.Length * int64(len(r.fleet.Newest().Members))
	}
	defer r.update(func() { r.scrubbing = Progress{} })
	for _, s := range segments {
		r.update(func() { r.scrubbing = progress })
		found, failure := r.scrubSegment(p, s.ID)
		if stopped := p.ctx.Err(); stopped != nil {
			return all, stopped
		}
		if err == nil {
			err = failure
		}
		all.add(s.ID, found)
		progress.Done += s.Length * int64(len(r.fleet.Newest().Members))
	}
	r.update(func() {
		r.totals.Scrubs++
		r.totals.CheckedBytes += all.CheckedBytes
		r.totals.DamagedBlocks += int64(all.DamagedBlocks)
		r.totals.RepairedBlocks += int64(all.RepairedBlocks)
	})
	r.log.Info().Int64("checked_bytes", all.CheckedBytes).Int("damaged_blocks", all.DamagedBlocks).
		Int("repaired_blocks", all.RepairedBlocks).Int("segments_with_losses", len(all.Unsolved)).Msg("scrub ended")
	vouch := &pass{Repairer: r, vouch: true}
	return all, errors.Join(err, r.fleet.MarkScrubbed(links, started), vouch.vouchForWhole())
}

// scrubSegment takes a turn of its own, so that a repair need not wait for a scrub.
func (r *Repairer) scrubSegment(p *pacer, id format.SegmentID) (stripe.Findings, error) {
	release, err := r.takeTurn(p.ctx)
	if err != nil {
		return stripe.Findings{}, err
	}
	defer release()
	segment, needed := r.fleet.Segment(id)
	if !needed {
		return stripe.Findings{}, nil
	}
	found, err := r.store.Restore(segment, lrc.All(lrc.MaxNodes), p.pace)
	if _, needed := r.fleet.Segment(id); !needed { // compaction took it meanwhile
		return stripe.Findings{}, nil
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
