package repair

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/format"
)

// settleWait bounds the wait for someone to finish deleting a node.
const settleWait = 10 * time.Second

// A Result counts one repair's traffic at the nodes.
type Result struct {
	ReadBytes, WrittenBytes int64
	Helpers                 []format.NodeID
}

// Repair makes missing nodes anew, and gives every present node what it lacks.
// Each file is replaced whole, so after a crash the next repair goes on from there.
func (r *Repairer) Repair(ctx context.Context) (Result, error) {
	return r.runAsked(ctx, func(p *pass) error {
		_, err := r.adoptAll(ctx)
		return errors.Join(err, p.run())
	})
}

// adoptAll makes the missing nodes anew, once they have been left alone.
func (r *Repairer) adoptAll(ctx context.Context) (adopted []format.NodeID, err error) {
	r.fleet.Relist(ctx)
	ids, unsettled := r.fleet.Adoptable()
	for deadline := time.Now().Add(settleWait); unsettled && time.Now().Before(deadline) && clock.Sleep(ctx, lookEvery); {
		ids, unsettled = r.fleet.Adoptable()
	}
	for _, id := range ids {
		err = errors.Join(err, r.adopt(id, false))
	}
	return ids, err
}

// adopt logs the node's states before and after, however briefly they last.
func (r *Repairer) adopt(id format.NodeID, force bool) error {
	r.logStates()
	defer r.logStates()
	err := r.fleet.Adopt(id, force)
	if err == nil {
		r.update(func() { delete(r.rests, id) })
	}
	return err
}

// RepairNode rebuilds one node, on whatever disk its location is now. It needs
// only the node's group.
func (r *Repairer) RepairNode(ctx context.Context, id format.NodeID) (Result, error) {
	return r.runAsked(ctx, func(p *pass) (err error) {
		r.fleet.Relist(ctx)
		p.only = []format.NodeID{id}
		if r.store == nil {
			if p.vouch, err = r.fleet.Guess(id); err != nil {
				return err
			}
		}
		if err := r.adopt(id, true); err != nil {
			return err
		}
		return p.run()
	})
}

func (r *Repairer) runAsked(ctx context.Context, job func(*pass) error) (Result, error) {
	r.repairsWanted.Add(1)
	defer r.repairsWanted.Add(-1)
	return r.run(ctx, job)
}

func (r *Repairer) run(ctx context.Context, job func(*pass) error) (Result, error) {
	if err := r.turn.Acquire(ctx, 1); err != nil {
		return Result{}, err
	}
	defer r.turn.Release(1)
	p := &pass{Repairer: r, pacer: r.newPacer(ctx, false), tried: map[attempt]bool{}, served: map[format.NodeID]bool{}, vouch: true}
	err := job(p)
	return p.result, err
}

// vouchForWhole records which nodes lack nothing, so that they can be witnesses
// of a torn commit again. It considers only the given nodes, or with nil all.
func (r *Repairer) vouchForWhole(only []format.NodeID) error {
	var whole []format.NodeID
	for _, n := range r.fleet.Report().Nodes {
		if n.Present && !n.Unlisted && n.Backlog == 0 && (only == nil || slices.Contains(only, n.ID)) {
			whole = append(whole, n.ID)
		}
	}
	return r.fleet.Vouch(whole)
}
