package repair

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/lrc"
)

// A Result counts one repair's traffic at the nodes.
type Result struct {
	ReadBytes, WrittenBytes int64
	Helpers                 []format.NodeID
}

// Repair makes missing nodes anew, and gives every present node what it lacks.
// Each file is replaced whole, so after a crash the next repair goes on from there.
func (r *Repairer) Repair(ctx context.Context) (Result, error) {
	return r.run(ctx, func(p *pass) error {
		_, err := r.adoptAll(ctx)
		return errors.Join(err, p.run())
	})
}

// adoptAll makes the missing nodes anew, once they have been left alone.
func (r *Repairer) adoptAll(ctx context.Context) (adopted []format.NodeID, err error) {
	r.fleet.Probe(ctx)
	ids, unsettled := r.fleet.Adoptable()
	for deadline := time.Now().Add(10 * time.Second); unsettled && time.Now().Before(deadline) && ctx.Err() == nil; {
		time.Sleep(100 * time.Millisecond)
		ids, unsettled = r.fleet.Adoptable()
	}
	for _, id := range ids {
		err = errors.Join(err, r.fleet.Adopt(id, false))
	}
	return ids, err
}

// RepairNode rebuilds one node, on whatever disk its location is now. It needs
// only the node's group.
func (r *Repairer) RepairNode(ctx context.Context, id format.NodeID) (Result, error) {
	return r.run(ctx, func(p *pass) error {
		r.fleet.Probe(ctx)
		p.only = []format.NodeID{id}
		if r.store != nil {
			if err := r.fleet.Adopt(id, true); err != nil {
				return err
			}
			return p.run()
		}
		complete, err := r.fleet.Guess(id)
		if err == nil {
			err = r.fleet.Adopt(id, true)
		}
		if err == nil {
			p.vouch = complete
			err = p.run()
		}
		return err
	})
}

func (r *Repairer) run(ctx context.Context, job func(*pass) error) (Result, error) {
	release, err := r.takeTurn(ctx)
	if err != nil {
		return Result{}, err
	}
	defer release()
	p := &pass{Repairer: r, pacer: r.newPacer(ctx, false), tried: map[attempt]bool{}, vouch: true}
	err = job(p)
	slices.Sort(p.result.Helpers)
	return p.result, err
}

// An attempt is a gap as it stood. If it failed, it is pointless until that changes.
type attempt struct {
	id                      format.SegmentID
	sound, lacking, suspect lrc.Set
}

// A pass closes gaps until none is left that it has not tried.
type pass struct {
	*Repairer
	pacer   *pacer
	only    []format.NodeID // nil for all nodes
	unasked bool
	vouch   bool
	tried   map[attempt]bool
	result  Result
}

type job struct {
	fleet.Gap
	attempt attempt
	targets lrc.Set
}

func (j job) bytes() int64 { return j.Length * int64(j.targets.Len()) }

func (p *pass) jobs() (jobs []job) {
	for _, gap := range p.fleet.Gaps() {
		targets := gap.Lacking | gap.Suspect
		for _, i := range targets.Nodes() {
			if p.only != nil && !slices.Contains(p.only, gap.Scheme.Members[i]) {
				targets = targets.Without(i)
			}
		}
		if p.unasked {
			targets &= p.fleet.Settled(gap.Scheme)
		}
		a := attempt{gap.ID, gap.Sound, gap.Lacking, gap.Suspect}
		if targets != 0 && !p.tried[a] && (!p.unasked || time.Now().After(p.failed[a])) {
			jobs = append(jobs, job{gap, a, targets})
		}
	}
	return jobs
}

func (p *pass) run() (err error) {
	defer p.update(func() { p.repairing = Progress{} })
	for {
		changes, jobs := p.fleet.Changes(), p.jobs()
		if len(jobs) == 0 {
			return errors.Join(err, p.vouchForWhole())
		}
		if slices.ContainsFunc(jobs, func(j job) bool { return j.Open }) {
			p.store.Seal() // a file that is growing cannot be replaced
			jobs = slices.DeleteFunc(p.jobs(), func(j job) bool { return j.Open })
		}
		p.expect(jobs)
		// Another loss changes what is most urgent; planning anew takes time too.
		planned := time.Now()
		for _, j := range jobs {
			if failure := p.try(j); err == nil {
				err = failure
			}
			if stopped := p.pacer.ctx.Err(); stopped != nil {
				return stopped
			}
			if p.fleet.Changes() != changes && time.Since(planned) > time.Second {
				break
			}
		}
	}
}

func (p *pass) expect(jobs []job) {
	p.update(func() {
		if p.repairing.Total == 0 {
			p.repairing.Started = time.Now()
		}
		p.repairing.Total = p.repairing.Done
		for _, j := range jobs {
			p.repairing.Total += j.bytes()
		}
	})
}

const (
	retryAfter = 30 * time.Second
	never      = 100 * 365 * 24 * time.Hour
)

// errHoles reports stripes that no node at hand can supply.
var errHoles = errors.New("some stripes cannot be decoded from the nodes at hand")

func (p *pass) try(j job) error {
	p.tried[j.attempt] = true
	before, _, _ := p.State()
	err := p.close(j)
	p.update(func() { p.repairing.Done = before.Done + j.bytes() })
	if _, needed := p.fleet.Segment(j.ID); err == nil || !needed || p.pacer.ctx.Err() != nil {
		delete(p.failed, j.attempt)
		return nil
	}
	if _, known := p.failed[j.attempt]; !known {
		p.log.Error().Err(err).Stringer("segment", j.ID).Msg("could not repair a segment")
	}
	if p.failed[j.attempt] = time.Now().Add(retryAfter); errors.Is(err, errHoles) {
		p.failed[j.attempt] = time.Now().Add(never)
	}
	return err
}

// close rebuilds absent copies from the fewest rows. If a copy is suspect, or
// that fails, it reads all the shares and goes by the tags.
func (p *pass) close(j job) error {
	if _, needed := p.fleet.Segment(j.ID); !needed {
		return nil
	}
	if j.targets&j.Suspect == 0 || p.store == nil {
		b := p.newRebuilding(j.Gap, j.targets)
		err := b.run(j.Length, func(read, built int64) error {
			p.update(func() { p.repairing.Done += built })
			return p.pacer.pace(read)
		})
		var written int64
		var storeErr error
		if err == nil || p.store == nil { // without the keys, a part is the best there is
			written, storeErr = b.store()
		}
		p.count(b.read, written, j.Scheme.IDs(b.used))
		if err == nil || p.store == nil || p.pacer.ctx.Err() != nil {
			p.vouch = p.vouch && (err == nil || p.store != nil)
			return errors.Join(err, storeErr)
		}
	}
	found, err := p.store.Restore(j.Segment, j.targets, p.pacer.pace)
	p.count(found.ReadBytes, found.WrittenBytes, found.Read)
	if err == nil && found.Unsolved {
		err = fmt.Errorf("segment %s: %w", j.ID, errHoles)
	}
	return err
}

func (p *pass) count(read, written int64, helpers []format.NodeID) {
	p.result.ReadBytes += read
	p.result.WrittenBytes += written
	for _, id := range helpers {
		if !slices.Contains(p.result.Helpers, id) {
			p.result.Helpers = append(p.result.Helpers, id)
		}
	}
	p.update(func() {
		p.totals.ReadBytes += read
		p.totals.WrittenBytes += written
	})
}

// vouchForWhole lets the nodes that lack nothing count as witnesses again.
func (p *pass) vouchForWhole() error {
	var whole []format.NodeID
	for _, n := range p.fleet.Report().Nodes {
		if p.vouch && n.Present && n.Backlog == 0 && (p.only == nil || slices.Contains(p.only, n.ID)) {
			whole = append(whole, n.ID)
		}
	}
	return p.fleet.Vouch(whole)
}
