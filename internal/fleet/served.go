package fleet

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/lrcfs/lrcfs/internal/format"
	"github.com/lrcfs/lrcfs/internal/node"
)

// ShareServed tells every present node for whom any of them has given a piece.
// The limit on watched repairs is the volume's, but a helper hears only of those
// in its own group, and forgets them when it is rebuilt itself.
func (f *Fleet) ShareServed() error {
	schemes := f.Schemes()
	if len(schemes) == 0 || schemes[0].Layout.ExposedRepairs == 0 {
		return nil
	}
	scheme := schemes[0] // no pieces are given while there are two
	conns := f.Connections(scheme)
	known := make([][]format.NodeID, len(conns))
	unread := conns.Each(conns.Alive(), func(i int, c *Connection) error {
		served, err := c.served()
		known[i] = served.In(scheme)
		return err
	})
	all := scheme.Served(slices.Concat(known...)...)
	return errors.Join(conns.Each(conns.Alive(), func(i int, c *Connection) error {
		// A record that could not be read may be the only one to name a node.
		if unread[i] != nil || slices.Equal(known[i], all.Nodes) {
			return unread[i]
		}
		return c.changeName(format.ServedName, func() error { return c.loc.node.Put(format.ServedName, all.Bytes()) })
	})...)
}

// served returns the node's record, which is empty if it is absent or garbled.
func (c *Connection) served() (format.Served, error) {
	found, err := c.get(format.ServedName, format.MaxServedSize)
	if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, node.ErrTooLarge) {
		return format.Served{}, fmt.Errorf("node %d: %w", c.ID, err)
	}
	if served, err := format.ParseServed(found); err == nil {
		return served, nil
	}
	return format.Served{}, nil
}
