package fleet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/node"
)

// neverStored names no file. A reader's node takes its lease at the first change, and
// removing this is one that changes nothing.
const neverStored = "no-such-segment"

// TakeLeases lets a reader keep writers off the remote nodes, and then calls check. If a
// writer has a lease, or check fails, it keeps none. A node that fails otherwise is passed over.
func (f *Fleet) TakeLeases(check func() error) error {
	remote := f.where(func(loc *location) bool { return loc.TakesWrites() && loc.node.Remote() })
	errs := inParallel(remote, func(loc *location) error { return loc.node.Remove(neverStored) })
	var err error
	if i := slices.IndexFunc(errs, func(err error) bool { return errors.Is(err, node.ErrLocked) }); i >= 0 {
		err = fmt.Errorf("%q: %w", remote[i].Name, errors.Unwrap(errs[i]))
	} else if err = check(); err == nil {
		return nil
	}
	each(context.Background(), remote, func(loc *location) {
		if errs[slices.Index(remote, loc)] == nil {
			loc.giveLeaseBack()
		}
	})
	return err
}

// giveLeaseBack closes the node and attaches to it again, between two calls if it can.
func (loc *location) giveLeaseBack() {
	loc.probing.Lock()
	defer loc.probing.Unlock()
	patience, cancel := clock.WithTimeout(context.Background(), loc.fleet.timeout)
	defer cancel()
	idle := loc.busy.TryLock()
	for !idle && clock.Sleep(patience, time.Millisecond) {
		idle = loc.busy.TryLock()
	}
	if idle {
		defer loc.busy.Unlock()
	}
	_ = loc.node.Close()    // or the lease runs out
	_, _ = loc.node.Probe() // a failure shows in the next call
}
