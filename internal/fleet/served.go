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
	links := f.Links(scheme)
	known := make([][]format.NodeID, len(links))
	unread := links.Each(links.Alive(), func(i int, l *Link) error {
		served, err := l.served()
		known[i] = served.In(scheme)
		return err
	})
	all := scheme.Served(slices.Concat(known...)...)
	return errors.Join(links.Each(links.Alive(), func(i int, l *Link) error {
		// A record that could not be read may be the only one to name a node.
		if unread[i] != nil || slices.Equal(known[i], all.Nodes) {
			return unread[i]
		}
		return l.changeName(format.ServedName, func() error { return l.place.node.Put(format.ServedName, all.Bytes()) })
	})...)
}

// served returns the node's record, which is empty if it is absent or garbled.
func (l *Link) served() (format.Served, error) {
	found := new([]byte)
	err := l.call(func() (err error) {
		*found, err = l.place.node.Get(format.ServedName, format.MaxServedSize)
		return err
	})
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, node.ErrTooLarge):
		return format.Served{}, nil
	case err != nil:
		return format.Served{}, fmt.Errorf("node %d: %w", l.ID, err)
	}
	if served, err := format.ParseServed(*found); err == nil {
		return served, nil
	}
	return format.Served{}, nil
}
