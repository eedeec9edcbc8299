package fleet

import (
	"context"
	"errors"
	"sync"

	"github.com/lrcfs/lrcfs/internal/format"
)

// Drop takes segments out of the catalog, once the commit that no longer needs
// them is durable. Their files stay until Sweep.
func (f *Fleet) Drop(ids []format.SegmentID) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, id := range ids {
		delete(f.catalog, id)
	}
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

// Sweep deletes the segment files that the catalog does not need. They may be
// the only good copy of an older state, so it waits until what replaced them
// is on every node, unless force says that space has run out. During a hold it
// deletes nothing. It returns the bytes freed and the bytes still kept.
func (f *Fleet) Sweep(force bool) (freed, kept int64, err error) {
	dead := map[*Link][]format.SegmentID{}
	var spared int64
	f.mu.RLock()
	lost := f.newestLost()
	for member, p := range f.at {
		if !force && f.schemes[len(f.schemes)-1].Position(member) < 0 {
			continue // a node that leaves is emptied when the reshape ends
		}
		for id, size := range p.files {
			if p.link == nil || f.catalog[id] != nil || id.Epoch > f.roster.Epoch {
				continue
			}
			// What has been lost may have been copied from this one.
			if kept += size; !force && (f.lostBefore || id.Compare(lost) < 0) {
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
			for _, id := range ids {
				if err := l.Remove(id); err != nil {
					errs <- err
					return
				}
			}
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
func (f *Fleet) Refresh() {
	f.probeSome(context.Background(), false, func(p *place) bool { return p.link != nil })
}
