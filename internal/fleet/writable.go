package fleet

import (
	"context"
	"errors"
	"syscall"

	"github.com/lrcfs/lrcfs/internal/node"
)

// CheckWrites tries a write on every present node, which shows faults that no
// probe can. If ctx ends first, slow nodes are left to finish in the background.
func (f *Fleet) CheckWrites(ctx context.Context) {
	f.eachPlace(ctx, (*place).takesWrites, f.checkWrite)
}

func (f *Fleet) checkWrite(p *place) {
	f.mu.RLock()
	l := p.link
	f.mu.RUnlock()
	if l == nil {
		return
	}
	was := p.refused.Load()
	err := p.call(f.timeout, p.node.CheckWrite)
	switch {
	case node.HostFault(err), errors.Is(err, node.ErrOffline): // the next probe will tell
	case errors.Is(err, ErrTimeout):
		l.fail(err)
	case err == nil, errors.Is(err, syscall.ENOSPC):
		p.noteWrite(err)
	default:
		l.update(func(*place) {
			p.noteWrite(err)
			if p.refusal() != 0 {
				l.joined = 0
			}
		})
	}
	if p.refused.Load() != was {
		f.changes.Add(1)
	}
}
