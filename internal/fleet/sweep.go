package fleet

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/lrcfs/lrcfs/internal/format"
)

// Drop takes segments out of the catalog, once the commit that no longer needs
// them is durable. Their files stay until Sweep.
func (f *Fleet) Drop(ids []format.SegmentID) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, id := range ids {
		f.forget(id)
	}
	f.measure()
	f.changes.Add(1)
}

// AllowSweep says that the catalog is that of a commit of our own. Only then
// is a file outside it known to be dead.
func (f *Fleet) AllowSweep() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.sweeping = true
	f.changes.Add(1)
}

// Spare keeps the segments of epochs in the hiatuses from being swept as dead.
// They are another history's, which the next mount will offer.
func (f *Fleet) Spare(hiatuses []format.Hiatus) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.hiatuses = hiatuses
}

// foreign passes over keys, which are stored before their epoch is recorded.
func (f *Fleet) foreign(id format.SegmentID) bool {
	return id.Kind != format.KindKeys && slices.ContainsFunc(f.hiatuses, func(h format.Hiatus) bool { return h.Previous < id.Epoch && id.Epoch < h.Epoch })
}

// Sweep deletes the segment files that the catalog does not need. They may be
// the only good copy of an older state, so it waits until what replaced them
// is on every node, unless force says that space has run out. During a hold it
// deletes nothing. It returns the bytes freed and the bytes still kept.
func (f *Fleet) Sweep(force bool) (freed, kept int64, err error) {
	return f.sweep(force, func(*place) bool { return true })
}

func (f *Fleet) sweep(force bool, chosen func(*place) bool) (freed, kept int64, err error) {
	dead := map[*Link][]format.SegmentID{}
	var spared int64
	f.mu.RLock()
	lost := f.newestLost()
	for member, p := range f.at {
		if !force && f.schemes[len(f.schemes)-1].Position(member) < 0 {
			continue // a node that leaves is emptied when the reshape ends
		}
		if !p.takesWrites() || !chosen(p) {
			continue
		}
		for id, size := range p.files {
			if f.catalog[id] != nil || id.Epoch > f.roster.Epoch {
				continue
			}
			// What has been lost may have been copied from this one.
			mayBeWanted := f.lostBefore || id.Compare(lost) < 0 || f.foreign(id)
			kept += size
			if mayBeWanted && !force {
				spared += size
			} else {
				dead[p.link] = append(dead[p.link], id)
			}
		}
	}
	allowed := len(dead) > 0 && f.sweeping && f.quorum(f.joined) == nil && (force || len(f.gaps()) == 0)
	f.mu.RUnlock()
	if !allowed {
		return 0, kept, nil
	}
	err = f.UnlessHeld(func() error { return removeAll(dead) })
	if errors.Is(err, ErrHeld) {
		return 0, kept, nil
	}
	f.Refresh()
	if err != nil {
		return 0, kept, err
	}
	return kept - spared, spared, nil
}

func removeAll(dead map[*Link][]format.SegmentID) (err error) {
	var wg sync.WaitGroup
	errs := make(chan error, len(dead))
	for l, ids := range dead {
		wg.Go(func() {
			var first error
			for _, id := range ids { // one file that cannot go must not keep the others
				first = cmp.Or(first, l.Remove(id))
			}
			errs <- first
		})
	}
	wg.Wait()
	close(errs)
	for e := range errs {
		err = errors.Join(err, e)
	}
	return err
}

// newestLost returns the last segment with stripes beyond repair, or zero.
func (f *Fleet) newestLost() (newest format.SegmentID) {
	for id, s := range f.catalog {
		if s.Lost && id.Compare(newest) > 0 {
			newest = id
		}
	}
	return newest
}

// Refresh asks the present nodes how much space they have now.
func (f *Fleet) Refresh() { f.probePresent(false) }

func (f *Fleet) probePresent(list bool) {
	f.probeSome(context.Background(), list, func(p *place) bool { return p.link != nil })
}
