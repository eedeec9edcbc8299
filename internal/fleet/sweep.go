package fleet

import (
	"cmp"
	"errors"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
)

// AllowSweep says that the catalog is that of a commit of our own.
func (f *Fleet) AllowSweep() {
	f.update(func() { f.catalog.Committed = true })
	f.changes.Add(1)
}

// Spare keeps the segments of epochs in the hiatuses from being swept as dead.
// They are another history's, which the next mount will offer.
func (f *Fleet) Spare(hiatuses []format.Hiatus) { f.update(func() { f.catalog.Hiatuses = hiatuses }) }

// Sweep deletes what Catalog.PlanSweep allows, unless there is a hold. It returns
// the bytes freed and the dead bytes still kept.
func (f *Fleet) Sweep(force bool) (freed, kept int64, err error) { return f.sweep(force, every) }

func (f *Fleet) sweep(force bool, chosen func(*catalog.Node) bool) (freed, kept int64, err error) {
	f.mu.RLock()
	plan := f.catalog.PlanSweep(force, chosen)
	conns := f.present(func(n *catalog.Node) bool { return plan.Delete[n.ID] != nil })
	f.mu.RUnlock()
	if len(conns) == 0 {
		return 0, plan.Kept, nil
	}
	err = f.UnlessHeld(func() error {
		return errors.Join(inParallel(conns, func(c *Connection) (first error) {
			for _, id := range plan.Delete[c.ID] { // one file that cannot go must not keep the others
				first = cmp.Or(first, c.Remove(id))
			}
			return first
		})...)
	})
	if errors.Is(err, ErrHeld) {
		return 0, plan.Freed + plan.Kept, nil
	}
	f.ProbeSpace()
	if err != nil {
		return 0, plan.Freed + plan.Kept, err
	}
	return plan.Freed, plan.Kept, nil
}
