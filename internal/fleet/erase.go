package fleet

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// Abandon removes what a failed Create wrote.
func (f *Fleet) Abandon() error {
	f.ProbeAndList(context.Background())
	ours := f.where(func(loc *location) bool {
		return loc.Probe.Identity != nil && loc.Probe.Identity.Volume == f.view.Volume
	})
	return errors.Join(inParallel(ours, func(loc *location) error { return f.erase(loc, false) })...)
}

// Unreached returns the locations that Dismiss would let go of without finding
// a node there. Its disk may be away, with shares on it.
func (f *Fleet) Unreached() (names []string) {
	f.ProbeAndList(context.Background())
	for _, loc := range f.where(func(loc *location) bool { return !loc.Member && !f.erasable(loc) }) {
		names = append(names, loc.Name)
	}
	return names
}

func (s *state) erasable(loc *location) bool { return loc.Listed && s.view.Erasable(loc.Location) }

// Dismiss empties of our files the locations that hold no member. It lets go of
// them even if that fails.
func (f *Fleet) Dismiss() error {
	f.ProbeAndList(context.Background())
	f.mu.Lock()
	f.view.Incoming = nil
	f.assign()
	leaving := slices.DeleteFunc(slices.Clone(f.locations), func(loc *location) bool { return loc.Member })
	ours := slices.DeleteFunc(slices.Clone(leaving), func(loc *location) bool { return !f.erasable(loc) })
	retire(leaving)
	f.setLocations(except(f.locations, leaving))
	f.mu.Unlock()
	errs := inParallel(ours, func(loc *location) error { return f.erase(loc, true) })
	_ = release(leaving) // nothing is open for writing
	f.forget(leaving)
	return errors.Join(errs...)
}

// erase removes our files from a location. The identity goes last, so that an
// erasure that is cut short can be taken up.
func (f *Fleet) erase(loc *location, durably bool) error {
	f.mu.RLock()
	identity, names := loc.Probe.Identity, []string{format.ServedName}
	for id := range loc.All {
		names = append(names, id.String())
	}
	f.mu.RUnlock()
	err := removeAll(loc.node, names...)
	if err == nil && durably && identity != nil { // a write makes the removals before it durable
		err = loc.node.Put(format.IdentityName, identity.Bytes())
	}
	if err == nil {
		err = removeAll(loc.node, format.IdentityName, node.LockName)
	}
	if err != nil {
		return fmt.Errorf("emptying %q: %w", loc.Name, err)
	}
	return nil
}

func removeAll(n node.Node, names ...string) error {
	for _, name := range names {
		if err := n.Remove(name); err != nil {
			return err
		}
	}
	return nil
}

// Purge deletes the segments of retired generations, which without their keys
// can serve no salvage. It returns nil only if every member has been seen
// without them, durably.
func (f *Fleet) Purge() error {
	f.ProbeAndList(context.Background())
	err := read(f, func() error { return f.quorum(f.catalog.Joined) }) // or the retirement may yet be undone
	if err != nil {
		return err
	}
	if !f.Listed() {
		return errors.New("old segments may remain, since a node could not be listed")
	}
	scheme, oldest := f.Newest(), f.Schemes()[0].Epoch
	conns := f.Connections(scheme)
	errs := conns.Each(conns.Alive(), func(_ int, c *Connection) error {
		for id := range read(f, func() map[format.SegmentID]int64 { return maps.Collect(c.loc.All) }) {
			if id.Epoch >= oldest {
				continue
			}
			if err := c.Remove(id); err != nil {
				return err
			}
		}
		return nil
	})
	_, _, err = f.Sweep(false)
	// A write to a directory also makes the removals from it durable.
	err = errors.Join(append(errs, err, f.editIdentities(func(*Connection) bool { return true }, func(*format.Identity) {}))...)
	if conns.Alive() != scheme.All() {
		err = errors.Join(fmt.Errorf("old segments may remain: %s", f.Describe(scheme.IDs(scheme.All()&^conns.Alive()))), err)
	}
	return err
}
