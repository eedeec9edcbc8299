package fleet

import (
	"context"
	"errors"

	"github.com/lrcfs/lrcfs/internal/fleet/catalog"
	"github.com/lrcfs/lrcfs/internal/node"
)

// CheckWrites tries a write on every present node, which shows faults that no
// probe can. If ctx ends first, slow nodes are left to finish in the background.
func (f *Fleet) CheckWrites(ctx context.Context) {
	each(ctx, f.where((*location).TakesWrites), func(loc *location) { f.checkWrite(loc, every) })
}

func (f *Fleet) checkWrite(loc *location, due func(*catalog.Node) bool) {
	f.mu.RLock()
	conn, wanted := loc.conn, loc.Present && due(loc.Node)
	f.mu.RUnlock()
	if !wanted {
		return
	}
	err := loc.node.CheckWrite()
	if node.HostFault(err) || errors.Is(err, node.ErrOffline) { // the next probe will tell
		return
	}
	if errors.Is(err, node.ErrTimeout) {
		conn.fail(err)
		return
	}
	conn.update(func(*location) {
		was := loc.Refused
		loc.NoteWrite(err)
		if loc.Refusal() != 0 {
			loc.Joined = 0
		}
		if loc.Refused != was {
			f.changes.Add(1)
		}
	})
}
