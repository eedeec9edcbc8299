package catalog

import (
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
)

// A Sweep is a plan of what to delete.
type Sweep struct {
	Delete      map[format.NodeID][]format.SegmentID // empty if nothing may go now
	Freed, Kept int64                                // the dead bytes that go, and those that stay
}

// PlanSweep finds the files on the chosen nodes that the volume does not need.
// They may be the only good copy of an older state, so they stay until what
// replaced them is on every node, unless force says that space has run out.
func (c *Catalog) PlanSweep(force bool, chosen func(*Node) bool) Sweep {
	plan := Sweep{Delete: map[format.NodeID][]format.SegmentID{}}
	var newestLost format.SegmentID
	for id := range c.lost {
		newestLost = slices.MaxFunc([]format.SegmentID{id, newestLost}, format.SegmentID.Compare)
	}
	for member, n := range c.Nodes {
		leaving := c.view.Newest().Position(member) < 0 // it is emptied when the reshape ends
		if leaving && !force || !n.TakesWrites() || !chosen(n) {
			continue
		}
		for id, size := range n.dead {
			if id.Epoch > c.view.Roster.Epoch {
				continue
			}
			// What has been lost may have been copied from this one.
			mayBeWanted := c.LostBefore || id.Compare(newestLost) < 0 || c.inAnotherHistory(id)
			if mayBeWanted && !force {
				plan.Kept += size
			} else {
				plan.Freed += size
				plan.Delete[member] = append(plan.Delete[member], id)
			}
		}
	}
	quorum, _ := c.Quorum(c.Joined)
	allowed := len(plan.Delete) > 0 && c.Committed && quorum && (force || c.Whole())
	if !allowed {
		return Sweep{Kept: plan.Kept + plan.Freed}
	}
	return plan
}

// inAnotherHistory passes over keys, which are stored before their epoch is recorded.
func (c *Catalog) inAnotherHistory(id format.SegmentID) bool {
	return id.Kind != format.KindKeys &&
		slices.ContainsFunc(c.Hiatuses, func(h format.Hiatus) bool { return h.Previous < id.Epoch && id.Epoch < h.Epoch })
}
