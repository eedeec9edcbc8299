package ledger

import (
	"context"
	"fmt"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/index"
)

// A readView is the state as of one commit.
type readView struct {
	view      *index.View
	head      format.Header
	state     summary
	snapshots []Snapshot
	garbage   int64
}

// takeReadView commits what is pending, or with always commits in any case, and returns
// the resulting state. The caller closes the view.
func (l *Ledger) takeReadView(always bool) (readView, error) {
	l.committing.Lock()
	defer l.committing.Unlock()
	l.mu.RLock()
	pending, garbage := l.version > l.committed || len(l.stage.queued) > 0, l.garbage
	l.mu.RUnlock()
	if always || pending {
		if err := l.commit(nil); err != nil {
			return readView{}, err
		}
	}
	return readView{l.index.View(), l.head, l.state, l.snapshots, garbage}, nil
}

// walk calls fn for every entry, and fails unless they are exactly those that
// the commit vouches for. If they are not, it rebuilds the index and returns
// errWrongIndex. The caller does not hold l.committing.
func (l *Ledger) walk(ctx context.Context, c readView, fn func(key string, value []byte) error) error {
	var sum tally
	var stopped error
	seen := 0
	err := c.view.Scan("", "", func(key string, value []byte) bool {
		sum.count(key, value, +1)
		if seen++; seen%1024 == 0 {
			stopped = ctx.Err()
		}
		if stopped == nil {
			stopped = fn(key, value)
		}
		return stopped == nil
	})
	switch {
	case stopped != nil:
		return stopped
	case err != nil:
		return err
	case sum != c.state.tally:
		return l.distrust(fmt.Errorf("%w: its digest is not that of commit %d", errWrongIndex, c.head.Number))
	}
	return nil
}
