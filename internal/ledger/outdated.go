package ledger

import (
	"errors"

	"github.com/lrcfs/lrcfs/internal/fleet"
	"github.com/lrcfs/lrcfs/internal/format"
)

// ErrDeleted is for a reader beside a writer on another host, whom it cannot hold back.
var ErrDeleted = errors.New("the writer on another machine has since deleted the data that this state of the volume needs; " +
	"mount it again, or run the command again, to read the newest state")

// Outdated reports whether this is a reader, and a writer has committed since it was
// opened. It may list the nodes.
func (l *Ledger) Outdated() bool {
	if !l.fleet.Reader() {
		return false
	}
	l.committing.Lock()
	head := l.head
	l.committing.Unlock()
	return l.fleet.Fenced() != nil || l.store.Overtaken(head)
}

// gone tells a segment that was deleted from one whose nodes are away.
func (l *Ledger) gone(id format.SegmentID) bool {
	scheme := l.fleet.SchemeOf(id)
	if scheme == nil {
		return true
	}
	conns := l.fleet.Connections(scheme)
	errs := conns.Each(conns.Alive(), func(_ int, c *fleet.Connection) error {
		_, err := c.ReadAt(id, make([]byte, 1), 0)
		return err
	})
	return errors.Is(errors.Join(errs...), fleet.ErrLacks)
}
