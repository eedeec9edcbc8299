package repair

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/stripe"
)

// Downloads from remote nodes may be billed, and their links drop many times in the
// course of a scrub. So the daemon checks only the nodes that are due, and an outage
// costs none of the work that is done.

// outageWait is how long a scrub waits for a node before it goes on without.
const outageWait = time.Hour

var (
	errPaused = errors.New("the scrub waits for a node")
	errCutOff = errors.New("the nodes went out of reach before it got any further")
)

// An outage is why a scrub has paused.
type outage struct {
	began time.Time
	nodes []format.NodeID
}

// scrubRemote is scrubIfDue for a volume with remote nodes.
func (r *Repairer) scrubRemote(ctx context.Context, oldest time.Time, pace func(int64) error) error {
	if !r.readable() {
		return nil
	}
	// These go first, since the bookmark gives no credit to a node with unchecked copies.
	var err error
	if !oldest.IsZero() {
		err = r.checkRepairs(ctx, r.checkCopies(nil), pace)
	}
	present := those(r.connections(), (*fleet.Connection).Alive)
	if r.outage.lasts(present) || errors.Is(err, errOvertaken) {
		return err
	}
	if oldest.IsZero() {
		return r.checkNodes(ctx, those(present, (*fleet.Connection).NeverScrubbed), "checked what was rebuilt", pace)
	}
	if !r.scheduled(oldest) && !r.lossesUnknown() {
		return err
	}
	overdue := those(present, func(c *fleet.Connection) bool { return !c.ScrubbedAfter(oldest.Add(r.options.ScrubEvery / 2)) })
	if missedTheLast := 2*len(overdue) < len(present); missedTheLast && !r.lossesUnknown() {
		return errors.Join(err, r.checkNodes(ctx, overdue, "checked the nodes that missed the last scrub", pace))
	}
	return errors.Join(err, r.scrubUnasked(ctx, r.resumeRemote, pace))
}

// CheckRepairs checks the copies that repair has just made on a volume with remote nodes,
// since a later process would not know which they are. It needs the keys. A node that was
// made anew has to be checked whole anyway, and is left to Run.
func (r *Repairer) CheckRepairs(ctx context.Context) error {
	oldest, _ := r.fleet.LastScrubbed()
	if oldest.IsZero() || !r.connections().Remote() || !r.readable() || !r.scrubTurn.TryAcquire(1) {
		return nil
	}
	defer r.scrubTurn.Release(1)
	return r.checkRepairs(ctx, r.checkCopies(nil), r.newPacer(ctx, false).Pace)
}

// checkCopies checks those that repair has made, and those on some nodes. One that a node
// still lacks is left to repair, which spaces out its tries.
func (r *Repairer) checkCopies(nodes fleet.Connections) check {
	return func(segment fleet.Segment, pace func(int64) error) (stripe.Findings, error) {
		return r.store.CheckCopies(segment, func(c *fleet.Connection) bool {
			return (c.Unchecked(segment.ID) || slices.Contains(nodes, c)) && c.Size(segment.ID) >= segment.Length
		}, pace)
	}
}

func those(conns fleet.Connections, chosen func(*fleet.Connection) bool) fleet.Connections {
	return slices.DeleteFunc(slices.Clone(conns), func(c *fleet.Connection) bool { return c == nil || !chosen(c) })
}

// readable reports whether enough nodes are present for a check to prove anything.
func (r *Repairer) readable() bool {
	return !slices.ContainsFunc(r.fleet.Schemes(), func(s *format.Scheme) bool {
		return s.Code.CanLose(r.fleet.Connections(s).Alive()) < 0
	})
}

func (o outage) lasts(present fleet.Connections) bool {
	return time.Since(o.began) < outageWait && slices.ContainsFunc(o.nodes, func(id format.NodeID) bool {
		return !slices.ContainsFunc(present, func(c *fleet.Connection) bool { return c.ID == id })
	})
}

// checkNodes goes through all that some nodes hold, and then stamps them.
func (r *Repairer) checkNodes(ctx context.Context, due fleet.Connections, message string, pace func(int64) error) error {
	s := r.resumeRemote(due)
	found, ended, err := r.scrub(ctx, r.remaining(s.mark), r.checkCopies(s.nodes), pace, s.checked)
	if !ended {
		return err
	}
	_ = os.Remove(r.options.Bookmark) // one that stays is older than the stamps, and so unused
	r.fleet.MarkScrubbed(s.nodes, s.mark.started, false)
	r.logScrub(found, message)
	return errors.Join(err, r.fleet.StoreStamps())
}

// resumeRemote goes on with those of the nodes that the bookmark knows. The turn of
// the others comes afterwards.
func (r *Repairer) resumeRemote(due fleet.Connections) stretch {
	stored := r.storedBookmark()
	nodes := those(due, stored.credits)
	if len(nodes) == 0 {
		nodes = those(due, (*fleet.Connection).Alive)
	}
	mark := r.loadBookmark(nodes, false)
	from, staying := mark.last, nodes
	return stretch{nodes, mark, func(id format.SegmentID, sound bool) error {
		dropped := those(staying, func(c *fleet.Connection) bool { return !c.Alive() })
		staying = those(staying, (*fleet.Connection).Alive)
		cutOff := len(staying) == 0 || !r.readable()
		// Without progress, a node that drops at one segment would be waited for again and again.
		if (cutOff || len(dropped) > 0) && r.storedBookmark().last.Compare(from) > 0 {
			r.outage = outage{began: time.Now()}
			for _, c := range dropped {
				r.outage.nodes = append(r.outage.nodes, c.ID)
			}
			return errPaused
		}
		if cutOff {
			return errCutOff
		}
		r.advance(mark, id, sound, staying)
		return nil
	}}
}
