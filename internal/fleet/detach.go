package fleet

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lrcfs/lrcfs/internal/clock"
	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
	"github.com/lrcfs/lrcfs/lrc"
)

// Detach makes no more calls to a node until Attach, and returns its location. It
// refuses if the others would be too few to write, or to read all that can be read now.
func (f *Fleet) Detach(id format.NodeID) (location string, _ error) {
	f.recording.Lock() // so that the node is not being made anew
	defer f.recording.Unlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	loc := f.at[id]
	if loc == nil {
		return "", errors.New(f.describe(id))
	}
	if err := f.canSpare(loc); err != nil {
		return "", fmt.Errorf("node %d stays, since %w", id, err)
	}
	loc.node.SetDetached(true)
	loc.lose("it was detached")
	loc.Probe.Err, loc.failure = node.ErrDetached, nil
	loc.failedAt = time.Now() // this outdates a probe under way
	loc.breaks++
	f.changes.Add(1)
	f.assign()
	return loc.Name, nil
}

func (s *state) canSpare(loc *location) error {
	if !loc.Present {
		return nil
	}
	others := func(n *catalog.Node) bool { return n != loc.Node && n.TakesWrites() }
	if ok, missing := s.catalog.Quorum(others); !ok && loc.TakesWrites() {
		return fmt.Errorf("without it the nodes would be too few to write (%s)", s.describe(missing...))
	}
	needed := func(scheme *format.Scheme, holders lrc.Set) bool {
		i := scheme.Position(loc.ID)
		return i >= 0 && scheme.Code.CanLose(holders) == 0 && scheme.Code.CanLose(holders.Without(i)) < 0
	}
	for _, scheme := range s.view.Schemes {
		if needed(scheme, s.connections(scheme).Alive()) {
			return errors.New("without it the nodes would be too few to read")
		}
	}
	for short := range s.catalog.Shortages {
		if needed(short.Scheme, short.Sound) {
			return errors.New("some files cannot be read without it until the other nodes are mended")
		}
	}
	return nil
}

// LetGo closes all that is open at a detached location, once the calls under way have ended.
func (f *Fleet) LetGo(ctx context.Context, name string) error {
	loc := read(f, func() *location { return f.locationNamed(name) })
	if loc == nil {
		return nil
	}
	loc.probing.Lock()
	defer loc.probing.Unlock()
	for !loc.busy.TryLock() {
		if !clock.Sleep(ctx, 10*time.Millisecond) {
			return ctx.Err()
		}
	}
	defer loc.busy.Unlock()
	if !loc.node.Detached() {
		return errors.New("it has been attached again meanwhile")
	}
	err := loc.node.Close()
	if errors.Is(err, node.ErrTimeout) {
		return errors.New("a call to it hangs, so its disk stays busy until that ends")
	}
	return err
}

// Attach undoes Detach, and looks at what is there now.
func (f *Fleet) Attach(ctx context.Context, name string) {
	detached := f.where(func(loc *location) bool { return loc.Name == name && loc.node.Detached() })
	each(ctx, detached, func(loc *location) {
		loc.node.SetDetached(false)
		f.probe(loc, true)
	})
}
